"""What remakes and tests the manual. CONTRIBUTING.md says how its examples are written."""
