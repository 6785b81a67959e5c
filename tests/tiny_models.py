"""Tiny random models of the kinds that do not generate as a plain language model does, each with its inputs."""

import pytest
import torch
import transformers

from tests.helpers import tiny_model

SIZES = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
VISION = SIZES | {"image_size": 16, "patch_size": 8}
TEXT = SIZES | {"vocab_size": 500, "bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
PROMPT = torch.tensor([[5, 6, 7, 8]])


def blip():
    config = transformers.BlipConfig(text_config=TEXT | {"sep_token_id": 2}, vision_config=VISION)
    return transformers.BlipForConditionalGeneration(config).eval(), {"pixel_values": torch.randn(1, 3, 16, 16)}


def blip2():
    config = transformers.Blip2Config(
        vision_config=VISION,
        qformer_config=SIZES | {"encoder_hidden_size": 32},
        text_config=TEXT | {"model_type": "llama"},
        num_query_tokens=2,
        image_token_index=3,
    )
    return transformers.Blip2ForConditionalGeneration(config).eval(), {"pixel_values": torch.randn(1, 3, 16, 16)}


def janus():
    config = transformers.JanusConfig(
        text_config=TEXT | {"model_type": "llama"},
        vision_config=VISION | {"projection_dim": 32, "num_image_tokens": 4},
        vq_config={"base_channels": 32, "channel_multiplier": [1], "num_res_blocks": 1, "num_embeddings": 50}
        | {"latent_channels": 32, "projection_dim": 32, "image_token_embed_dim": 32},
        image_token_id=3,
    )
    return transformers.JanusForConditionalGeneration(config).eval(), {"input_ids": PROMPT}


def lora():
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(target_modules=["q_proj"], task_type=None)
    return peft.get_peft_model(tiny_model("llama"), config).eval(), {"input_ids": PROMPT}


def prompt_tuning():
    peft = pytest.importorskip("peft")
    config = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)
    return peft.get_peft_model(tiny_model("llama"), config).eval(), {"input_ids": PROMPT}


def diffusion():
    if not hasattr(transformers, "DiffusionGemmaConfig"):
        pytest.skip("an older transformers")
    experts = {"num_experts": 2, "top_k_experts": 1, "moe_intermediate_size": 8}
    text = TEXT | experts | {"num_key_value_heads": 2, "head_dim": 16}
    vision = SIZES | {"model_type": "gemma4_vision", "num_key_value_heads": 2, "head_dim": 16}
    config = transformers.DiffusionGemmaConfig(text_config=text, vision_config=vision, canvas_length=8)
    return transformers.DiffusionGemmaForBlockDiffusion(config).eval(), {"input_ids": PROMPT}


def llava_pipeline(tokenizer):
    tokenizer = type(tokenizer).from_pretrained(tokenizer.name_or_path, pad_token=tokenizer.eos_token)
    tokenizer.add_special_tokens({"additional_special_tokens": ["<image>"]})
    config = transformers.LlavaConfig(
        vision_config=VISION | {"model_type": "clip_vision_model"},
        text_config=TEXT | {"model_type": "llama", "vocab_size": len(tokenizer)},
        image_token_id=len(tokenizer) - 1,
    )
    images = transformers.CLIPImageProcessor(size={"shortest_edge": 16}, crop_size={"height": 16, "width": 16})
    processor = transformers.LlavaProcessor(images, tokenizer, 8, "default", num_additional_image_tokens=1)
    model = transformers.LlavaForConditionalGeneration(config).eval()
    return transformers.pipeline("image-text-to-text", model=model, processor=processor)
