"""A policy in the Hugging Face Trainer, with gradient accumulation and a checkpoint."""

import torch
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

import lrbench_tune as lt

POLICY, STEPS, ACCUMULATE = "WARMUP(COSINE(k=0.1), l=25%)", 12, 2


class PolicyTrainer(Trainer):
    """The policy takes the place of learning_rate, lr_scheduler_type and the warm-up arguments."""

    def create_scheduler(self, num_training_steps: int, optimizer: torch.optim.Optimizer | None = None) -> lt.PolicyLR:
        self.lr_scheduler = lt.PolicyLR(optimizer or self.optimizer, POLICY, total_steps=num_training_steps)
        return self.lr_scheduler


def train(resume_from: str | None = None) -> None:
    config = GPT2Config(vocab_size=16, n_positions=8, n_embd=8, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0)
    data = [{"input_ids": tokens, "labels": tokens} for tokens in torch.randint(16, (64, 8))]
    arguments = TrainingArguments(
        "transformers-run", max_steps=STEPS, gradient_accumulation_steps=ACCUMULATE, save_steps=4, report_to="none"
    )
    PolicyTrainer(GPT2LMHeadModel(config), arguments, train_dataset=data).train(resume_from_checkpoint=resume_from)


if __name__ == "__main__":
    train()
    train(resume_from="transformers-run/checkpoint-4")
