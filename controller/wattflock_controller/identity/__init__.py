"""Who belongs to the fleet: certificates, enrolments, and the brokers' permissions that follow from them."""

__all__: list[str] = []
