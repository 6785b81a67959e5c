import numpy as np
import pytest
import torch

from hf_watermark.generation import gpu


@pytest.fixture(scope="module")
def device():
    """The GPU if there is one, and else the CPU under Triton's interpreter, whose integers wrap on purpose."""
    place = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(gpu, "DEVICE_TYPES", (place.type,))
        yield place
