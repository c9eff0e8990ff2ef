"""Select columns of scikit-learn's diabetes data, and compare the error with LassoCV's."""

from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from hvs_sklearn import HypergraphSelector

X, y = load_diabetes(return_X_y=True, as_frame=True)
ours = make_pipeline(HypergraphSelector(cover="cv"), StandardScaler(), RidgeCV()).fit(X, y)
lasso = make_pipeline(StandardScaler(), LassoCV()).fit(X, y)

found = ["{" + ", ".join(names) + "}" for names in ours[0].summary()["features"]]
print("Findings:    ", *found)
print("Columns kept:", *ours[0].get_feature_names_out())

folds = KFold(5, shuffle=True, random_state=0)
for name, model in {"HypergraphSelector": ours, "LassoCV": lasso}.items():
    error = -cross_val_score(model, X, y, cv=folds, scoring="neg_mean_squared_error").mean()
    print(f"{name:<18}  5-fold MSE {error:.0f} with {(model[-1].coef_ != 0).sum()} columns")
