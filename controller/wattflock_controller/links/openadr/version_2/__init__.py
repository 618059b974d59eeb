"""OpenADR 2.0b: XML over HTTPS, which the library openleadr reads and writes."""
