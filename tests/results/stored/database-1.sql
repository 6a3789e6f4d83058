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
INSERT INTO "lrbench_results" VALUES('715f7312a5f8947b5b62f9e83507a864','c94a66c76d38042836661e74f0ee8982','STEP(k=0.1, gamma=0.5, l=10)','momentum',20,0,'full','completed',1.7978378616120319366e+09,'{"train_loss": 1.8903597474098206, "loss": 1.5063344187206693, "accuracy": 0.6027777777777777, "top5": 0.9527777777777777, "confidence": 0.3063382123197828, "confidence_std": 0.09256077363110664, "class_confidence_std": 0.09049638930563367, "best_accuracy": 0.6027777777777777, "best_step": 20, "loss_gap": -0.3840253286891513, "policy_params": 3, "test_loss": 1.5223672615784456, "test_accuracy": 0.6100278551532033, "test_top5": 0.9526462395543176, "test_confidence": 0.29765699436403303, "test_confidence_std": 0.07121624414291673, "test_class_confidence_std": 0.060913735456597166}','{"key": "f03d4e6c315ad467", "curve": [{"step": 10, "lr": 0.1, "train_loss": 2.2623279333114623, "loss": 2.1121573872036405, "accuracy": 0.3861111111111111, "top5": 0.8916666666666667, "confidence": 0.1440087148397089, "confidence_std": 0.019081680244934972, "class_confidence_std": 0.016488198741535808}, {"step": 20, "lr": 0.05, "train_loss": 1.8903597474098206, "loss": 1.5063344187206693, "accuracy": 0.6027777777777777, "top5": 0.9527777777777777, "confidence": 0.3063382123197828, "confidence_std": 0.09256077363110664, "class_confidence_std": 0.09049638930563367}], "mopt": [[10, 0.1, 0.3464258900976007], [20, 0.05, 0.21215924817042714]], "steps_trained": 20, "seconds": 8.501883863999865, "node": "26a94a0dfbf6", "error": null}');
INSERT INTO "lrbench_results" VALUES('94644d624b08dfd160f4b77141942a68','c94a66c76d38042836661e74f0ee8982','FIX(k=1000000)','momentum',20,0,'full','diverged',1.7978378616120319366e+09,'{}','{"key": "c2ea0b03736911ed", "curve": [], "mopt": [], "steps_trained": 2, "seconds": 0.22802456199951848, "node": "26a94a0dfbf6", "error": null}');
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
INSERT INTO "lrbench_tasks" VALUES('c94a66c76d38042836661e74f0ee8982','digits','digits','mlp','pytorch',20,'{"optimizer": "", "metric": "accuracy", "steps_per_epoch": 33, "batch_size": 32, "input_shape": [1, 8, 8], "classes": 10, "parameters": 6570, "validation_size": 360, "test_size": 359, "settings": ""}');
CREATE TABLE lrbench_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT lrbench_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "lrbench_version" VALUES('1');
CREATE INDEX ix_lrbench_results_task_id ON lrbench_results (task_id);
CREATE INDEX ix_lrbench_ranges_task_id ON lrbench_ranges (task_id);
COMMIT;
