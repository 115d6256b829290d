"""Entry points for models written in other libraries, which are imported only when used."""
