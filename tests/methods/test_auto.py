import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch

import methods
import problems
from harness.cell.measure import measure
from methods.auto.dictionary import Dictionary
from methods.auto.interactions import Interactions, terms_of
from methods.auto.learning import LearnedStarts
from methods.auto.screening import Screening
from methods.auto.search import Search
from methods.descent.scaled_task import ScaledTask


@pytest.mark.parametrize(("name", "jpo_calls"), [("wave-packet", 3000), ("billiards", 2000), ("ks", 1000)])
def test_solves_the_papers_problems_with_a_third_of_jpos_calls(name, jpo_calls):
    result = measure(problems.get(name), methods.get("auto"), n=128, seed=7)
    reference = torch.tensor(result.examples["reference_loss"], dtype=torch.float64)
    assert (torch.tensor(result.examples["loss"]) <= reference * (1 + 1e-6) + 1e-9).float().mean() >= 0.98
    assert result.cell["forward_calls"] <= 128 * jpo_calls / 3 and not result.cell["phases"]


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_units_do_not_matter(unit):
    t = torch.linspace(0, 1e-6, 60, dtype=torch.float64)

    def tone(x):
        gain, hertz, lifetime = x[:, :, None].unbind(1)
        return unit * gain * torch.exp(-t / lifetime) * torch.sin(2 * torch.pi * hertz * t)

    truth = torch.tensor([[5e2, 3.1e6, 2e-7], [2e-1, 1.7e7, 9e-7], [7e3, 9.4e6, 5e-6]], dtype=torch.float64)
    result = methods.solve(tone, tone(truth), [(1e-2, 1e4), (1e6, 2e7), (1e-7, 1e-5)])
    torch.testing.assert_close(result.x, truth, rtol=1e-7, atol=0)


def test_ten_noisy_parameters_reach_the_least_squares_solution():
    generator = torch.Generator().manual_seed(0)
    scales = torch.logspace(-6, 6, 10, dtype=torch.float64)
    matrix = torch.randn(30, 10, generator=generator, dtype=torch.float64)
    targets = torch.randn(4, 30, generator=generator, dtype=torch.float64)
    result = methods.solve(lambda x: (x / scales) @ matrix.T, targets, torch.stack([-3 * scales, 3 * scales], 1))
    torch.testing.assert_close(result.x / scales, torch.linalg.lstsq(matrix, targets.T).solution.T, rtol=0, atol=1e-6)


def test_bounds_are_hard_in_solve():
    def square(x):
        assert ((x >= 1) & (x <= 2)).all()
        return x**2

    targets = torch.tensor([[9.0], [2.25], [0.25]], dtype=torch.float64)
    assert methods.solve(square, targets, [(1, 2)]).x.flatten().tolist() == pytest.approx([2, 1.5, 1])


def test_the_lowest_of_many_small_minima_is_found():
    def rippled(x, centre):
        return torch.cat([x - centre, 0.03 * (150 * (x - centre)).sin(), torch.full_like(x[:, :1], 0.1)], 1)

    def found(method):
        result = methods.solve(rippled, centres.new_zeros(16, 7), [(0, 1)] * 3, context=centres, method=method)
        return ((result.x - centres).abs().amax(1) < 1e-4).sum()

    centres = 0.1 + 0.8 * torch.rand(16, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert found("auto") >= 14 and found("gauss-newton") <= 4


def solved(result):
    return (result.examples["loss"] <= np.array(result.examples["reference_loss"]) * (1 + 1e-6) + 1e-9).mean()


def test_the_wave_packet_needs_no_shared_simulation():
    class WithContext(type(problems.get("wave-packet"))):
        def draw(self, rng):
            return replace(super().draw(rng), context={"unused": [rng.random()]})

    assert solved(measure(WithContext(), methods.get("auto"), n=128, seed=100)) >= 0.98


@pytest.mark.slow
def test_a_network_is_trained_where_it_pays(monkeypatch):
    problem = problems.get("lorenz96", noise=0.3, confine=True)
    learnt = measure(problem, methods.get("auto"), n=32, seed=100, budget=1500)
    monkeypatch.setattr("methods.auto.method.learn_if_it_pays", lambda search: None)
    plain = measure(problem, methods.get("auto"), n=32, seed=100, budget=1500)
    assert [phase["name"] for phase in learnt.cell["phases"]] == ["training"] and not plain.cell["phases"]
    assert learnt.cell["forward_calls"] <= 32 * 1500
    assert solved(learnt) > solved(plain) + 0.15


def test_a_useless_network_gets_only_its_trial(monkeypatch):
    class Scrambled(type(problems.get("orbits"))):
        def forward(self, x, context):
            return super().forward(x, context) ** 2  # the square is no sum of terms

    rounds, train = [], LearnedStarts.train
    monkeypatch.setattr(LearnedStarts, "train", lambda *given: rounds.append(train(*given)))
    result = measure(Scrambled(), methods.get("auto"), n=16, seed=100, budget=1000)
    assert len(rounds) == 1 and result.cell.get("unseen_loss") is None


def test_block_scans_find_the_planets_of_a_small_set_without_a_network():
    result = measure(problems.get("orbits", confine=True), methods.get("auto"), n=16, seed=100, budget=2000)
    assert solved(result) >= 0.85 and not result.cell["phases"]


class Tones(problems.Problem):
    name = "tones"
    parameters = tuple(
        problems.Parameter(f"{name}{k}", *ends)
        for name, ends in {"amplitude": (0.5, 1.5), "frequency": (10, 300)}.items()
        for k in range(4)
    )

    def forward(self, x, context):
        amplitude, frequency = x.reshape(-1, 2, 4, 1).unbind(1)
        return (amplitude * torch.sin(frequency * torch.linspace(0, 1, 128).to(x))).sum(1)


def test_the_dictionary_names_the_missing_term_for_two_calls():
    examples = Tones().sample(32, 100)
    scaled = ScaledTask(methods.Task(Tones(), examples, budget=4000), True)
    dictionary = Dictionary(scaled, [np.array([0, 4])], Screening(scaled), allowance=100_000)
    truth = scaled.to_unit(examples.truth.numpy())
    wrong, before = truth.copy(), scaled.task.calls
    wrong[:, 4] = (wrong[:, 4] + 0.5) % 1
    found = dictionary.best_replacement(wrong, np.arange(32))
    assert scaled.task.calls - before == 2 * 32
    np.testing.assert_allclose(found[:, 4], truth[:, 4], atol=np.pi / 2 / 290)  # a quarter of a period
    np.testing.assert_array_equal(np.delete(found, [0, 4], 1), np.delete(truth, [0, 4], 1))


def test_a_sum_of_like_terms_is_solved_with_few_calls():
    assert solved(measure(Tones(), methods.get("auto"), n=32, seed=100, budget=700)) >= 0.9


def linked(d, *groups):
    links = np.eye(d, dtype=bool)
    for group in groups:
        links[np.ix_(group, group)] = True
    return links


@pytest.mark.parametrize(
    ("links", "terms"),
    [
        (linked(6, [0, 2, 4], [1, 3, 5]), [[0, 2, 4], [1, 3, 5]]),
        (linked(9, [0, 1, 8], [2, 3, 8], [4, 5, 8], [6, 7, 8]), [[0, 1], [2, 3], [4, 5], [6, 7], [8]]),
        (linked(6, range(6)), []),
        (linked(12, *([k, (k + 1) % 12] for k in range(12))), []),
        (linked(12, *([k, k + 1, k + 2] for k in (0, 1, 2, 3, 6, 7, 8, 9)), [5, 6], [11, 0]), []),
    ],
    ids=["two terms", "a common gain", "all interact", "a ring", "a wider ring with two weak places"],
)
def test_terms_are_told_from_other_patterns_of_links(links, terms):
    assert [term.tolist() for term in terms_of(links)] == terms


def test_a_descent_that_stays_on_a_plateau_confirms_nothing():
    class Plateau(problems.Problem):
        name = "plateau"
        parameters = (problems.Parameter("x", 0, 1, start=0.1), problems.Parameter("y", 0, 1, start=0.1))

        def forward(self, x, context):
            return 1e-12 * x

    examples = Plateau().sample(2, 100)
    search = Search(
        ScaledTask(methods.Task(Plateau(), replace(examples, target=examples.target + 1), budget=600), True)
    )
    with np.errstate(all="ignore"):
        search.start(np.arange(2), thorough=True)
        search.run()
    assert search.task.calls > 300 and not search.allocation._confirmations.any()


def test_the_terms_of_a_sum_are_found_in_any_order_of_the_parameters():
    order = np.random.default_rng(100).permutation(12)

    class Shuffled(type(problems.get("orbits"))):
        parameters = tuple(problems.get("orbits").parameters[k] for k in order)

        def forward(self, x, context):
            return super().forward(x[:, order.argsort()], context)

    task = methods.Task(Shuffled(), problems.get("orbits").sample(64, 100), budget=2000)
    planet = order // 3
    assert (Interactions(ScaledTask(task, True), task.calls_left).links == (planet[:, None] == planet)).all()


def test_without_sharing_an_answer_does_not_depend_on_the_later_examples():
    problem, alone = problems.get("orbits"), methods.get("auto", share=False)
    examples, answers = problem.sample(3, 100), []
    for shift in (0, 1):
        target = examples.target + shift * torch.tensor([[0], [1], [1]])
        task = methods.Task(problem, replace(examples, target=target), budget=300)
        answers.append(alone.solve(task))
        assert 810 < task.calls <= 900
    assert torch.equal(answers[0][0], answers[1][0]) and not torch.equal(answers[0][1], answers[1][1])


def test_a_hard_problem_with_no_training_pairs_is_searched_without_a_network():
    class OwnExamples(type(problems.get("orbits"))):
        def draw(self, rng):
            raise NotImplementedError

    task = methods.Task(OwnExamples(), problems.get("orbits").sample(12, 100), budget=1000)
    methods.get("auto").solve(task)
    assert task.network is None and task.calls > 11_000


def test_faint_curves_in_a_large_easy_set_are_fitted_as_they_are_alone():
    rng, t = np.random.default_rng(100), torch.linspace(0, 4, 60, dtype=torch.float64)

    def ringing(x):
        return x[:, :1] * torch.exp(-t / 3) * torch.cos(2 * torch.pi * x[:, 1:] * t)

    truth = np.c_[rng.uniform(50, 100, 1000), rng.normal(1, 0.02, 1000)]
    truth[:10] = rng.uniform([3, 2], [6, 5], (10, 2))
    curves = ringing(torch.tensor(truth)).numpy() + 0.05 * truth[:, :1] * rng.normal(size=(1000, 60))
    together, alone = (methods.solve(ringing, y, [(0, 200), (0.2, 6)], start=[75, 1]) for y in (curves, curves[:10]))
    np.testing.assert_allclose(together.x[:10], alone.x, rtol=1e-6)
    np.testing.assert_allclose(together.x, truth, rtol=0.1)


def test_a_small_easy_job_ends_early():
    t, truth = torch.linspace(0, 4, 50, dtype=torch.float64), torch.tensor([[2, 0.5], [5, 1], [8, 2]]).double()

    def decays(x):
        return x[:, :1] * torch.exp(-x[:, 1:] * t)

    curves = decays(truth).numpy() + 0.05 * np.random.default_rng(100).normal(size=(3, 50))
    result = methods.solve(decays, curves, [(0, 10), (0.1, 5)])
    np.testing.assert_allclose(result.x, truth, rtol=0.05)
    assert result.calls < 3 * 200


@pytest.mark.parametrize("name", ["auto", "gauss-newton"])
def test_a_badly_conditioned_problem_with_256_unknowns(name):
    start = np.random.default_rng(100).uniform(0.25, 0.75, 256)

    class Spectrum(problems.Problem):
        name = "spectrum"
        parameters = tuple(problems.Parameter(f"x{k}", -2, 3, start[k]) for k in range(256))

        def forward(self, x, context):
            return torch.view_as_real(torch.fft.rfft(x, 1024)).square().sum(2) / 256

        def draw_parameters(self, rng):
            return rng.random(256)

    assert measure(Spectrum(), methods.get(name), n=1, seed=100, budget=3000).examples["loss"] < 1e-8


def peak(x):
    return x[:, :1] * torch.exp(-0.5 * ((torch.linspace(0, 1, 40, dtype=x.dtype) - x[:, 1:]) / 0.05) ** 2)


def test_many_easy_examples_get_one_descent_and_the_few_in_a_wrong_minimum_get_more():
    rng = np.random.default_rng(100)
    truth = rng.uniform([1, 0.2], [2, 0.4], (3000, 2))
    targets, start = peak(torch.tensor(truth)).numpy() + 0.02 * rng.normal(size=(3000, 40)), truth * 1.03
    start[[7, 1500, 2999], 1] = 0.95
    results = [
        methods.solve(peak, targets, [(0.5, 3), (0, 1)], start=start, method=m) for m in ("auto", "gauss-newton")
    ]
    wrong = [np.flatnonzero(np.abs(result.x - truth).max(1) > 0.1).tolist() for result in results]
    assert wrong == [[], [7, 1500, 2999]]
    assert results[0].calls < 3 * results[1].calls


def test_of_two_equal_answers_the_one_by_the_start_is_given():
    t = torch.linspace(0, 1, 30, dtype=torch.float64)
    noise = 0.01 * torch.randn(20, 30, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    result = methods.solve(lambda x: x**2 * t, 4 * t + noise, [(-3, 3)], start=[-1.0])
    assert (result.x < 0).all()


@pytest.mark.parametrize("name", ["auto", "gauss-newton"])
def test_thousands_of_parameters_take_memory_in_proportion(name):
    d = 4096
    scales, truth = torch.linspace(1, 3, d, dtype=torch.float64), torch.linspace(-0.9, 0.9, d, dtype=torch.float64)

    class Wide(problems.Problem):
        name = "wide"
        parameters = tuple(problems.Parameter(f"x{k}", -1, 1) for k in range(d))

        def forward(self, x, context):
            return scales * (x + 0.3 * x.roll(1, 1)).sinh()

    task = methods.Task(Wide(), problems.Examples({}, Wide().forward(truth[None], {})))
    tracemalloc.start()
    x = methods.get(name).solve(task)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (x - truth).abs().max() < 1e-7 and task.calls < 300
    assert peak_bytes < 8 * d * d / 4


@pytest.mark.parametrize("smooth", [True, False])
def test_noise_of_many_sizes_is_not_taken_for_a_hard_problem(smooth, monkeypatch):
    monkeypatch.setattr("methods.auto.learning.LearnedStarts", lambda _: pytest.fail("it set out to learn"))
    rng, t = np.random.default_rng(100), torch.linspace(0, 1, 90, dtype=torch.float64)
    matrix = torch.tensor(rng.normal(size=(9, 90)))

    def forward(x):
        height, centre, width = x.reshape(-1, 3, 3, 1).unbind(2)
        return (height * torch.exp(-(((t - centre) / width) ** 2))).sum(1) if smooth else x @ matrix

    truth = np.array([1, 0.2, 0.04, 1, 0.5, 0.04, 1, 0.8, 0.04]) * rng.uniform(0.95, 1.05, (24, 9))
    targets = forward(torch.tensor(truth)).numpy() + 10 ** rng.uniform(-4, -2, (24, 1)) * rng.normal(size=(24, 90))
    bounds, auto = [(0.5, 2), (0, 1), (0.01, 0.1)] * 3, methods.get("auto", calls=600)
    np.testing.assert_allclose(
        methods.solve(forward, targets, bounds, start=truth.mean(0), method=auto).x, truth, atol=0.03
    )


def test_restarts_that_all_agree_from_nearby_do_not_make_a_set_hard(monkeypatch):
    rng, times, prepared = np.random.default_rng(100), torch.linspace(0, 5, 32, dtype=torch.float64), []
    monkeypatch.setattr(Search, "prepare_all_strategies", lambda search: prepared.append(search))

    def decay(x):
        return x[:, :1] * torch.exp(-x[:, 1:] * times)

    curves = decay(torch.tensor(rng.uniform([2, 0.3], [8, 1.5], (100, 2)))).numpy() + rng.normal(0, 0.05, (100, 32))
    assert methods.solve(decay, curves, [(0, 10), (0, 2)]).success.all()
    assert not prepared
