"""The front end of derivatives: `requires_grad`, `backward` and `derivative`, and the batches behind a layer."""
