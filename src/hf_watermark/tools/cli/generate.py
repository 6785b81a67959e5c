"""The command `generate`."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Annotated

from typer import Argument, Option

from hf_watermark._util.redaction import one_line
from hf_watermark._util.validation import fraction
from hf_watermark.keys import checked_bytes, derive_key
from hf_watermark.tools.cli import options
from hf_watermark.tools.cli.options import (
    Chat,
    Device,
    Dtype,
    Encoding,
    PromptField,
    SamplingOptions,
    WatermarkFlags,
    refuse_unused,
)
from hf_watermark.tools.cli.terminal import OutputOptions, check_standard_input
from hf_watermark.tools.corpus.results_file import COMPLETIONS, Reads, files_of, is_earlier
from hf_watermark.tools.corpus.runner import join_processes
from hf_watermark.tools.readers.corpus import Corpus, OneText, open_corpus
from hf_watermark.tools.readers.records import Layout


def generate(
    model: Annotated[str, Option(help="The model's Hub name or folder.")],
    sampling: SamplingOptions,
    target: OutputOptions,
    mark: WatermarkFlags,
    text: Annotated[str | None, Argument(metavar="PROMPT", help="The text to continue.")] = None,
    prompts: Annotated[str | None, Option(help="A file of prompts: one a line, or any table or document.")] = None,
    field: PromptField = None,
    encoding: Encoding = None,
    derive: Annotated[str | None, Option(metavar="NAME", help="Mark with the key derived for this name.")] = None,
    derive_field: Annotated[str | None, Option(help="Derive each prompt's key from the name in this field.")] = None,
    max_new_tokens: Annotated[int, Option(min=1, help="The most tokens to write.")] = 200,
    min_new_tokens: Annotated[int, Option(min=0, help="The fewest tokens to write.")] = 0,
    min_p: Annotated[float | None, Option(help="Drop tokens below this share of the top probability.")] = None,
    repetition_penalty: Annotated[float | None, Option(help="Values above 1 discourage repeated tokens.")] = None,
    chat: Chat = False,
    system: Annotated[
        str | None, Option(help="A system message for each conversation that has none. Implies --chat.")
    ] = None,
    seed: Annotated[int | None, Option(min=0, help="Seed the sampling, so that a run can be repeated.")] = None,
    batch_size: Annotated[int, Option(min=1, help="How many prompts each process completes at once.")] = 8,
    device: Device = None,
    dtype: Dtype = "auto",
) -> None:
    """Generate marked text, and print it without the prompt."""
    if (text is None) == (prompts is None):
        raise ValueError("Give one prompt, or a file of them with --prompts.")
    if derive_field is not None and (derive is not None or prompts is None):
        raise ValueError("--derive-field needs a file of --prompts, and no --derive.")
    key, config, chat = mark.only_key(), options.config_of(mark).with_environment(), chat or system is not None
    with ExitStack() as stack:
        processes = stack.enter_context(join_processes())
        corpus: Corpus | OneText = OneText(text or "")
        if prompts is not None:
            check_standard_input(processes, [prompts])
            earlier = [path for path in files_of(target.output) if is_earlier(path, COMPLETIONS)]
            layout = Layout(field, encoding=encoding, of_prompts=True, name_field=derive_field, chat=chat)
            corpus = stack.enter_context(open_corpus([prompts], layout, earlier))
        else:
            refuse_unused("--prompts", field=field, encoding=encoding)
        target.check(Reads([*corpus.paths, *mark.key_files, *config.sources, model], COMPLETIONS))

        from hf_watermark.tools.corpus.generating import Marking, Writer

        # A saved detector may be that of the key itself, or of the name.
        derived = [] if derive is None else [replace(key, value=derive_key(checked_bytes(key), derive))]
        marks, tokenizer = config.marks([key, *derived])
        marking = Marking(marks[-1], derive, None if derive_field is None else bytes(key))
        arguments = sampling.generate_arguments()
        arguments |= {"max_new_tokens": max_new_tokens, "min_new_tokens": min_new_tokens}
        if min_p is not None:
            arguments["min_p"] = fraction(min_p, "min_p", zero=True, one=True)
        if repetition_penalty is not None:
            arguments["repetition_penalty"] = repetition_penalty
        writer = Writer(
            model, device or processes.device, dtype, marking, arguments, chat=chat, system=system, seed=seed
        )
        if tokenizer is not None:
            writer.check_tokenizer(tokenizer)
        tally = target.run(
            writer.job(batch_size, strict=prompts is None),
            corpus,
            processes,
            lambda done: ("" if prompts is None else f"--- {one_line(str(done.record.id))}\n") + done.result["text"],
        )
    tally.exit()
