"""All that knows transformers, the Hugging Face hub, PEFT, sentence-transformers or ONNX."""
