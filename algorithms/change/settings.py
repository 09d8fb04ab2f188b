"""What is read from the FLAIRs' sidecars to tell whether two visits were scanned alike."""

SCANNER_KEYS = ("Manufacturer", "ManufacturersModelName", "MagneticFieldStrength", "DeviceSerialNumber")
PROTOCOL_KEYS = ("MRAcquisitionType", "RepetitionTime", "EchoTime", "InversionTime", "ReceiveCoilName")
