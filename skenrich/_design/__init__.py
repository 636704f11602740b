"""The designers: scikit-learn estimators around a mode's blueprint and its fitted rule."""
