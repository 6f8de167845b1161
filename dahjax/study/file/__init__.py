"""What may a study file say? Its sections and rules, reading one, and writing a first one."""
