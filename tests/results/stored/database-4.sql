BEGIN TRANSACTION;
CREATE TABLE lrbench_ranges (
	id VARCHAR(32) NOT NULL, 
	task_id VARCHAR(32) NOT NULL, 
	optimizer TEXT NOT NULL, 
	steps BIGINT NOT NULL, 
	low FLOAT NOT NULL, 
	best FLOAT NOT NULL, 
	high FLOAT NOT NULL, 
	details JSON NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(task_id) REFERENCES lrbench_tasks (id)
);
INSERT INTO "lrbench_ranges" VALUES('c25de13d9e24c46a66b4e55aa78ac621','c94a66c76d38042836661e74f0ee8982','momentum',2,0.03,0.1,0.2,'{"metric": "accuracy", "curve": [[0.1, 0.5], [1.0, null]]}');
CREATE TABLE lrbench_results (
	id VARCHAR(32) NOT NULL, 
	task_id VARCHAR(32) NOT NULL, 
	policy TEXT NOT NULL, 
	optimizer TEXT NOT NULL, 
	steps BIGINT NOT NULL, 
	seed BIGINT NOT NULL, 
	role TEXT NOT NULL, 
	status TEXT NOT NULL, 
	stored_at FLOAT NOT NULL, 
	metrics JSON NOT NULL, 
	details JSON NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(task_id) REFERENCES lrbench_tasks (id)
);
INSERT INTO "lrbench_results" VALUES('b8370a75aa9b961726a71cdf50bca3e8','c94a66c76d38042836661e74f0ee8982','STEP(k=0.1, gamma=0.5, l=10)','momentum',20,0,'full','completed',1.79816916015123844149e+09,'{"train_loss": 1.8903597474098206, "loss": 1.5063344372643366, "accuracy": 0.6027777777777777, "top5": 0.9527777777777777, "confidence": 0.30633821300647224, "confidence_std": 0.09256077245488886, "class_confidence_std": 0.09049638289739542, "best_step": 20, "best_accuracy": 0.6027777777777777, "loss_gap": -0.384025310145484, "policy_params": 3, "test_loss": 1.522367219074855, "test_accuracy": 0.6100278551532033, "test_top5": 0.9526462395543176, "test_confidence": 0.2976569947042422, "test_confidence_std": 0.07121624228716784, "test_class_confidence_std": 0.06091373430337738}','{"key": "f03d4e6c315ad467", "curve": [{"step": 10, "lr": 0.1, "train_loss": 2.2623279333114623, "loss": 2.112157408396403, "accuracy": 0.3861111111111111, "top5": 0.8916666666666667, "confidence": 0.14400871634054527, "confidence_std": 0.019081684589299406, "class_confidence_std": 0.016488202848830274}, {"step": 20, "lr": 0.05, "train_loss": 1.8903597474098206, "loss": 1.5063344372643366, "accuracy": 0.6027777777777777, "top5": 0.9527777777777777, "confidence": 0.30633821300647224, "confidence_std": 0.09256077245488886, "class_confidence_std": 0.09049638289739542}], "mopt": [[10, 0.1, 0.34642588889678505], [20, 0.05, 0.21215923564486913]], "steps_trained": 20, "seconds": 0.9977092459998858, "node": "d4a62017a621", "error": null, "notes": [], "observed": false, "slices": {"accuracy": [0.5, 0.666667, 1.0, 0.833333, 0.5, 0.5, 0.666667, 0.5, 1.0, 1.0, 0.166667, 0.166667, 0.666667, 0.666667, 0.666667, 0.5, 0.333333, 0.5, 0.333333, 0.833333, 0.833333, 0.5, 0.5, 0.333333, 0.666667, 0.333333, 0.333333, 0.5, 0.5, 0.666667, 0.333333, 0.5, 0.833333, 0.666667, 1.0, 0.5, 0.666667, 0.666667, 0.166667, 0.333333, 1.0, 0.333333, 0.5, 0.833333, 0.5, 0.5, 0.833333, 0.666667, 0.5, 0.5, 0.833333, 0.666667, 1.0, 0.5, 1.0, 0.6, 0.6, 0.4, 0.6, 0.8, 0.8], "top5": [0.833333, 0.833333, 1.0, 1.0, 1.0, 0.833333, 0.833333, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.833333, 1.0, 1.0, 1.0, 1.0, 0.833333, 0.833333, 1.0, 0.833333, 0.833333, 1.0, 1.0, 0.833333, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.833333, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.833333, 1.0, 1.0, 0.833333, 0.833333, 1.0, 1.0, 1.0, 1.0, 1.0, 0.8, 1.0, 0.8, 0.8, 1.0, 1.0], "loss": [1.56662, 1.38791, 1.13768, 1.14926, 1.72422, 1.6347, 1.62267, 1.58823, 1.26358, 1.22074, 1.71083, 1.99375, 1.4374, 1.26386, 1.46922, 1.76265, 1.80605, 1.77747, 1.60633, 1.30206, 1.0627, 1.60447, 1.56039, 1.6703, 1.62557, 1.70233, 1.6417, 1.30718, 1.31346, 1.77515, 1.76019, 1.43956, 1.29978, 1.52722, 1.34491, 1.45569, 1.30206, 1.5949, 1.74144, 1.74938, 1.58942, 1.63165, 1.65409, 1.52047, 1.47103, 1.56636, 1.19489, 1.25464, 1.64912, 1.66935, 1.39208, 1.56247, 1.21088, 1.62591, 1.13972, 1.52029, 1.43317, 1.76043, 1.70251, 1.26203, 1.13484], "test_accuracy": [0.833333, 0.666667, 0.5, 0.833333, 0.833333, 0.833333, 0.333333, 0.833333, 0.833333, 0.333333, 0.5, 0.666667, 0.666667, 0.5, 0.333333, 0.833333, 0.666667, 0.833333, 0.5, 0.833333, 0.5, 0.333333, 0.5, 0.5, 0.166667, 0.666667, 0.5, 0.666667, 0.5, 0.666667, 0.666667, 1.0, 0.333333, 0.5, 0.666667, 0.833333, 0.833333, 0.666667, 0.666667, 0.666667, 0.666667, 0.5, 0.666667, 0.666667, 0.333333, 0.5, 0.5, 0.333333, 0.666667, 0.666667, 0.833333, 0.5, 0.333333, 0.166667, 0.4, 0.8, 0.4, 0.4, 1.0, 1.0, 1.0], "test_top5": [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.833333, 1.0, 0.833333, 0.833333, 1.0, 1.0, 1.0, 1.0, 0.833333, 1.0, 1.0, 1.0, 1.0, 1.0, 0.833333, 1.0, 0.833333, 1.0, 1.0, 0.833333, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.833333, 1.0, 1.0, 0.833333, 0.833333, 0.833333, 1.0, 0.666667, 0.666667, 1.0, 1.0, 1.0, 0.833333, 1.0, 1.0, 1.0, 1.0, 1.0, 0.8, 1.0, 1.0, 1.0], "test_loss": [1.35598, 1.64942, 1.67771, 1.25914, 1.24033, 1.42138, 1.62732, 1.28903, 1.27172, 1.43265, 1.60823, 1.45524, 1.67368, 1.74808, 1.66636, 1.35642, 1.22117, 1.30254, 1.5253, 1.50041, 1.53478, 1.64371, 1.70242, 1.43355, 2.1157, 1.48627, 1.60083, 1.48556, 1.54454, 1.52808, 1.21855, 1.24643, 1.46279, 1.54279, 1.34251, 1.51414, 1.36324, 1.43149, 1.60689, 1.62768, 1.50126, 1.70073, 1.40947, 1.5064, 1.84207, 1.73241, 1.88171, 1.94695, 1.30033, 1.49739, 1.40901, 1.67065, 1.58108, 1.77953, 1.51489, 1.5433, 1.73113, 1.83821, 1.20323, 1.2409, 1.26661]}, "scores": {}, "facts": null, "setting": ""}');
INSERT INTO "lrbench_results" VALUES('5d332390212a79fda8023bce3965a7d8','c94a66c76d38042836661e74f0ee8982','FIX(k=1000000)','momentum',20,0,'full','diverged',1.79816916015123844149e+09,'{}','{"key": "c2ea0b03736911ed", "curve": [], "mopt": [], "steps_trained": 2, "seconds": 0.07157901300024605, "node": "d4a62017a621", "error": null, "notes": [], "observed": false, "slices": {}, "scores": {}, "facts": null, "setting": ""}');
CREATE TABLE lrbench_tasks (
	id VARCHAR(32) NOT NULL, 
	name TEXT NOT NULL, 
	dataset TEXT NOT NULL, 
	model TEXT NOT NULL, 
	framework TEXT NOT NULL, 
	steps BIGINT NOT NULL, 
	details JSON NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "lrbench_tasks" VALUES('c94a66c76d38042836661e74f0ee8982','digits','digits','mlp','pytorch',20,'{"optimizer": "", "metric": "accuracy", "steps_per_epoch": 33, "batch_size": 32, "input_shape": [1, 8, 8], "classes": 10, "parameters": 6570, "validation_size": 360, "test_size": 359, "settings": "", "mode": null, "own_loop": false}');
CREATE TABLE lrbench_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT lrbench_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "lrbench_version" VALUES('4');
CREATE INDEX ix_lrbench_results_task_id ON lrbench_results (task_id);
CREATE INDEX ix_lrbench_ranges_task_id ON lrbench_ranges (task_id);
COMMIT;
