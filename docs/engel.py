"""Food expenditure of 235 Belgian households (Engel 1857): its mean and its spread by income."""

import statsmodels.api as sm

from statsmodels_gammareg import gammareg

engel = sm.datasets.engel.load().data
res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ np.log(income)").fit()
print(res.summary(), end="\n\n")
print(res.get_prediction({"income": [500, 1000, 2000]}).summary_frame().round(1))
