"""Small pretrained models, trained as a Task and by their own library's loop. They download on first use."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, SequentialSampler, TensorDataset
from toys import train

import lrbench_tune as lt
from lrbench_tune.training.optim.from_scheduler import as_baseline

pytestmark = pytest.mark.slow
STEPS, BATCH = 4, 2
SENTENCES = [
    "The rate was too high.",
    "A long warm-up helps a deep model to settle.",
    "It diverged.",
    "Decay came late, and the loss fell at last.",
    "Nothing moved.",
    "The second seed told another story altogether.",
    "We waited.",
    "Small batches are noisy, but they are cheap.",
]


def under_the_trainer(model, rows):
    """Each step's loss, and the final validation loss over one batch of all rows."""
    from transformers import Trainer, TrainingArguments

    class InOrder(Trainer):
        def _get_train_sampler(self, *arguments):
            return SequentialSampler(rows)

    arguments = TrainingArguments(
        "out",
        max_steps=STEPS,
        learning_rate=1e-4,
        per_device_train_batch_size=BATCH,
        per_device_eval_batch_size=len(rows),
        logging_steps=1,
        label_names=["labels"],
        save_strategy="no",
        report_to="none",
        use_cpu=True,
    )
    trainer = InOrder(model, arguments, train_dataset=rows, eval_dataset=rows)
    trainer.train()
    return [entry["loss"] for entry in trainer.state.log_history if "loss" in entry], trainer.evaluate()["eval_loss"]


def check_against_the_trainer(make_model, columns):
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    data = DataLoader(rows, BATCH)
    task = lt.Task("real", make_model, data, data, optimizer="adam", steps=STEPS, clip_norm=1, eval_every=1)
    curve = train(task, "LINEAR(k=1e-4)").curve
    losses, validation_loss = under_the_trainer(make_model(), rows)
    assert [point["train_loss"] for point in curve] == pytest.approx(losses, rel=2e-4)
    assert curve[-1]["loss"] == pytest.approx(validation_loss, rel=2e-4)
    assert curve[-1]["loss"] != pytest.approx(curve[0]["loss"], rel=4e-4)


def test_a_causal_language_model():
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = "distilbert/distilgpt2"
    columns = AutoTokenizer.from_pretrained(name, pad_token="<|endoftext|>")(
        SENTENCES, padding=True, return_tensors="pt"
    )
    columns["labels"] = columns["input_ids"].masked_fill(columns["attention_mask"] == 0, -100)
    columns["labels"][:, 0] = -100  # the Trainer divides by the labels before their shift
    without_dropout = {"attn_pdrop": 0, "embd_pdrop": 0, "resid_pdrop": 0}
    check_against_the_trainer(lambda: AutoModelForCausalLM.from_pretrained(name, **without_dropout), dict(columns))


def test_a_classifier_with_lora():
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"

    def model():
        torch.manual_seed(0)
        without_dropout = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
        base = AutoModelForSequenceClassification.from_pretrained(name, **without_dropout)
        return get_peft_model(base, LoraConfig(task_type="SEQ_CLS", lora_alpha=512))

    columns = AutoTokenizer.from_pretrained(name)(SENTENCES, padding=True, return_tensors="pt")
    check_against_the_trainer(model, {**columns, "labels": torch.arange(8) % 2})


def test_a_timm_model_with_layer_wise_decay_and_its_own_scheduler():
    import timm
    import timm.optim
    import timm.scheduler

    def model():
        torch.manual_seed(0)
        return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=4)

    def optimizer(net):
        return timm.optim.create_optimizer_v2(net, "sgd", lr=0.01, weight_decay=0.01, layer_decay=0.7)

    def scheduler(own):
        return timm.scheduler.create_scheduler_v2(own, "cosine", num_epochs=4, warmup_epochs=1, warmup_lr=0.002)[0]

    images = torch.randn(16, 3, 48, 48, generator=torch.Generator().manual_seed(0))
    data = DataLoader(TensorDataset(images, torch.arange(16) % 4), 8)
    net, losses = model(), []
    rates = scheduler(own := optimizer(net))
    for epoch in range(4):
        for x, y in data:
            own.zero_grad()
            (loss := F.cross_entropy(net(x), y)).backward()
            own.step()
            losses.append(loss.item())
        rates.step(epoch + 1)

    task = lt.Task("timm", model, data, data, optimizer=optimizer, epochs=4, eval_every=1)
    trainer = train(task, as_baseline(scheduler(optimizer(model())), 8, steps_per_epoch=2))
    assert [point["train_loss"] for point in trainer.curve] == pytest.approx(losses, rel=1e-3)
    assert len({group["lr"] for group in trainer.learner.groups}) > 5
