"""The files that cocojax writes, and reads back in any later release."""
