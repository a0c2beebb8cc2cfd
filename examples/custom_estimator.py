"""A new estimator in one method: the within (fixed effects) estimator."""

import numpy as np

import prodfn as pf


class Within(pf.Estimator):
    """Least squares on deviations from each firm's means."""

    def estimate(self, sample):
        data = sample.matrix([self.output, *self.inputs])
        means = sample.firm_sums(data) / np.bincount(sample.firm)[:, None]
        deviations = (data - means[sample.firm]) * np.sqrt(sample.weights)[:, None]
        return np.linalg.lstsq(deviations[:, 1:], deviations[:, 0], rcond=None)[0]


if __name__ == "__main__":
    model = Within(pf.simulate.acf_panel(design=2), output="y", free="l", state="k")
    print(model.fit(se="bootstrap", reps=200).summary())
