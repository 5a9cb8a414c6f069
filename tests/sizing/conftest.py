import pytest

from tests.router.word_tokenizer import write_model
from tests.sizing.sizers import sizer_for


@pytest.fixture(scope="package")
def model_folder(tmp_path_factory):
    return write_model(tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="package")
def exact(model_folder):
    return sizer_for(model_folder, context_length=4096)
