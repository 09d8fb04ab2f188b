import copy

import pytest

torch = pytest.importorskip("torch")

from smallvessel.algorithms.training.optimiser import Muon  # noqa: E402


@pytest.mark.parametrize("shape", [(16, 72), (40, 24)])
def test_muon_moves_as_torchs_does_and_resumes_from_its_state(shape):
    torch.manual_seed(0)
    start, gradients = torch.randn(shape), torch.randn(6, *shape)
    ours, theirs = start.clone(), start.clone()
    options = {"lr": 0.01, "weight_decay": 0.05, "momentum": 0.9, "adjust_lr_fn": "match_rms_adamw"}
    own, peer = Muon([ours], **options), torch.optim.Muon([theirs], **options)
    for number, gradient in enumerate(gradients):
        ours.grad, theirs.grad = gradient.clone(), gradient.clone()
        if number == 3:
            own = Muon([ours], **options)
            own.load_state_dict(copy.deepcopy(peer.state_dict()))
        own.step()
        peer.step()
    assert (ours - theirs).norm() < 0.03 * (theirs - start).norm()
