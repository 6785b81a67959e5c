"""Openings to measure with when the user gives none. A user's own prompts say more about their use."""

DEFAULT_PROMPTS = (
    "The town council met on Tuesday to decide what to do about the old bridge, and",
    "Researchers who spent a decade tracking migrating birds have found that",
    "When I opened the box that my grandmother had left me, the first thing I saw was",
    "The best way to learn a new language as an adult is",
    "After three seasons at the bottom of the league, the club announced that",
    "Shares in the shipping company fell sharply on Monday after",
    "To make a good loaf of bread at home, you should start by",
    "The lighthouse keeper had not seen a ship for weeks when",
    "Historians still disagree about why the empire collapsed, but most accept that",
    "Dear team, I am writing to explain why the launch has been postponed.",
    "The new exhibition at the city museum brings together",
    "Doctors say that the most common mistake people make about sleep is",
    "A database index speeds up queries because",
    "If you have only two days to spend in the mountains,",
    "The film opens with a long shot of an empty street, and",
    "Farmers in the valley are changing what they plant, because",
    "My first week in the new job went badly. On Monday,",
    "The case for building more railways rests on",
    "Astronomers were surprised by the telescope's latest images, which show",
    "I bought this bicycle six months ago, and so far",
)
