import os

from vdenoise import process


def test_a_macs_warning_about_camera_classes_is_hidden_and_nothing_else_is(monkeypatch, capfd):
    printed = {"av": b"another warning\n", "cv2": b"objc[81]: Class AVFFrameReceiver is implemented in both a and b.\n"}
    monkeypatch.setattr(process, "import_module", lambda name: os.write(2, printed[name]))
    process.load_mac_libraries()
    os.write(2, b"later\n")
    assert capfd.readouterr().err == "another warning\nlater\n"
