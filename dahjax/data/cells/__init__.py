"""What do the cells mean? Headers, names, numbers, dates and deaths as people write them."""
