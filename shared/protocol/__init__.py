"""What crosses the wire: messages, records and topics."""
