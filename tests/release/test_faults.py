"""Faults that users of similar tools have met, each with the test that keeps it away."""

import re

from support import ROOT

GUARDS = {
    "a misspelt or repeated name": "a_wrong_study_is_refused_before_the_run",
    "numbers, names and encodings in YAML": "numbers_and_names_are_read_as_meant",
    "impossible bounds, fractions and priors": "a_wrong_study_is_refused_before_the_run",
    "a stay shorter than the step": "equations_get_the_step_that_their_rates_need",
    "halving the step": "halving_the_step_shows_the_order",
    "a longer horizon": "a_longer_horizon_leaves_earlier_days_unchanged",
    "adding up a flow": "flows_add_up_to_the_change_in_stocks",
    "zeros and infinities": "values_and_gradients_are_finite_at_the_edges_under_vmap",
    "beds cut below occupancy": "beds_cut_below_occupancy_lose_nobody",
    "a matrix's orientation": "a_row_is_one_person_and_a_column_whom_they_meet",
    "a transposed matrix": "a_matrix_that_looks_transposed_gets_a_warning",
    "identical scenarios": "scenarios_are_compared_draw_by_draw_on_one_kernel",
    "identical stochastic scenarios": "chance_is_keyed_by_seed_and_draw_and_shared_by_scenarios",
    "NaN in a band": "failed_draws_are_counted_and_left_out",
    "NaN in an index": "failed_draws_never_make_an_index_nan",
    "a peak on the last day": "a_horizon_that_cuts_the_epidemic_off_gets_a_warning",
    "indices of a constant": "a_constant_output_has_undefined_indices",
    "indices from few draws": "too_few_draws_give_wide_intervals_and_a_warning",
    "Sobol with correlated or given draws": "shapley_effects_of_correlated_normals",
    "Morris with an unbounded prior": "morris_takes_no_infinite_sample_from_an_unbounded_prior",
    "a derivative bound for a day": "a_derivative_bound_for_a_peak_day_is_refused",
    "smoothed bands": "bands_are_drawn_as_computed_with_the_capacity",
    "float64 on workers": "one_process_local_workers_and_slurm_agree_to_the_bit",
    "a user's JAX settings": "a_users_jax_settings_are_untouched",
    "workers that share a node": "local_workers",
    "a job with some of the cores": "cores_follow_affinity_and_slurm",
    "a worker that the queue ends": "a_cancelled_job_changes_nothing",
    "memory that grows with the draws": "memory_stays_flat_with_ten_times_the_draws",
    "data above the capacity": "icu_use_above_the_modelled_beds_gets_a_warning",
    "quantile levels in a file": "regions_forecasts_and_one_failure",
    "names that look like code": "users_names_stay_text_in_the_page_the_tables_and_the_paths",
}


def test_no_guard_has_been_removed():
    sources = (path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    tests = {name for text in sources for name in re.findall(r"^def test_(\w+)", text, re.M)}
    assert not set(GUARDS.values()) - tests
