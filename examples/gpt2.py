"""GPT-2's forward pass in plain JAX, on the published weights. Nothing here knows of jspsa.

`python examples/gpt2.py [MODEL]` compares its logits with those of `transformers`, which needs PyTorch.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import snapshot_download
from safetensors import safe_open
from tokenizers import Tokenizer

DEFAULT = "distilbert/distilgpt2"
FILES = ["config.json", "model.safetensors", "tokenizer.json"]


def locate(model):
    """The folder of `model`, which is a folder already or a name on the Hugging Face hub."""
    folder = Path(model).expanduser()
    folder = folder if folder.is_dir() else Path(snapshot_download(model, allow_patterns=FILES))
    if missing := [name for name in FILES if not (folder / name).is_file()]:
        raise SystemExit(f"{model} has no {missing[0]}. Name a GPT-2 model that has {', '.join(FILES)}.")
    return folder


def load(folder):
    """The weights by their published names, the configuration and the tokenizer."""
    config = json.loads((folder / "config.json").read_text())
    if config.get("model_type") != "gpt2":
        raise SystemExit(f"{folder} holds a model of type {config.get('model_type')}, not gpt2.")

    def read(name):
        with safe_open(folder / "model.safetensors", "numpy") as file:  # open briefly, since it is mapped into memory
            return jnp.asarray(file.get_tensor(name), jnp.float32)

    with safe_open(folder / "model.safetensors", "numpy") as file:
        stored = file.keys()
    names = [name for name in stored if not name.endswith((".attn.bias", ".masked_bias", "lm_head.weight"))]
    params = {name.removeprefix("transformer."): read(name) for name in names}
    tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
    return params, config, tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer  # from version 1.0


def hidden_states(params, config, tokens):
    """A vector for each token. Its products with the rows of `wte.weight` are the logits of the next one."""

    def linear(name, x):
        return x @ params[f"{name}.weight"] + params[f"{name}.bias"]

    def norm(name, x):
        x = jax.nn.standardize(x, epsilon=config["layer_norm_epsilon"], algorithm="stable")
        return x * params[f"{name}.weight"] + params[f"{name}.bias"]

    h = params["wte.weight"][tokens] + params["wpe.weight"][: tokens.shape[1]]
    for layer in (f"h.{number}" for number in range(config["n_layer"])):
        joined = linear(f"{layer}.attn.c_attn", norm(f"{layer}.ln_1", h))
        heads = jnp.split(joined.reshape(*tokens.shape, 3 * config["n_head"], -1), 3, axis=2)
        h += linear(f"{layer}.attn.c_proj", jax.nn.dot_product_attention(*heads, is_causal=True).reshape(h.shape))
        h += linear(f"{layer}.mlp.c_proj", jax.nn.gelu(linear(f"{layer}.mlp.c_fc", norm(f"{layer}.ln_2", h))))
    return norm("ln_f", h)


def compare_with_reference(folder):
    import torch
    from transformers import GPT2LMHeadModel

    params, config, tokenizer = load(folder)
    tokens = np.array([tokenizer.encode("Two measurements are enough to estimate a gradient of any size.").ids])
    ours = hidden_states(params, config, tokens) @ params["wte.weight"].T
    theirs = GPT2LMHeadModel.from_pretrained(folder).eval()(torch.tensor(tokens)).logits.detach().numpy()
    print(f"The logits reach {np.abs(theirs).max():.0f}, and differ by at most {np.abs(ours - theirs).max():.1e}.")
    np.testing.assert_allclose(ours, theirs, atol=2e-3)


if __name__ == "__main__":
    compare_with_reference(locate(sys.argv[1] if sys.argv[1:] else DEFAULT))
