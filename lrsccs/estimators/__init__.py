"""Parameters, validation and fitted attributes. Import the estimators from `lrsccs`."""
