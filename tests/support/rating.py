"""Small published heads to review, and someone to rate them."""

import json
from base64 import b64decode
from io import BytesIO

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import WebDriverWait

from smallvessel.algorithms.image.volume import Grid, Volume, transform_points
from smallvessel.algorithms.image.warp import Warp
from smallvessel.interfaces.io.files import write_json
from smallvessel.interfaces.io.images import save_volume, save_warp
from smallvessel.interfaces.publishing.findings import Findings
from smallvessel.interfaces.publishing.marker_tables import gather, write_table
from smallvessel.interfaces.publishing.records import Part, Provenance, SessionFolder
from smallvessel.pipelines.state.latest_settings import read_latest
from smallvessel.pipelines.tools_cli import main
from smallvessel.resources.template import SPACE

GRID = Grid((48, 56, 16), np.array([[1.5, 0, 0, -36], [0, 1.5, 0, -42], [0, 0, 4, -32], [0, 0, 0, 1]]))
# Centre and radius in mm: a large lesion on the left, and two smaller ones on the right.
LESIONS = (((-15, 12, 0), 9), ((15, -18, 0), 6), ((12, 15, 12), 3.5))


class Published:
    """An output folder with small heads in it, as the participant level leaves it."""

    grid, lesions = GRID, LESIONS

    def __init__(self, root):
        self.bids, self.out = root / "bids", root / "out é #1"
        write_json(self.bids / "dataset_description.json", {"Name": "Heads", "BIDSVersion": "1.10.0"})
        description = {"GeneratedBy": [{"Name": "smallvessel"}], "DatasetLinks": {"raw": self.bids.as_uri()}}
        write_json(self.out / "dataset_description.json", description)

    @staticmethod
    def head(lesions=LESIONS, pose=None):
        """FLAIR, brain and mask."""
        points = transform_points(np.eye(4) if pose is None else np.linalg.inv(pose), GRID.points())
        brain = np.linalg.norm(points / (32, 38, 26), axis=-1) < 1
        mask = np.zeros(GRID.shape, bool)
        for centre, radius in lesions:
            mask |= np.linalg.norm(points - centre, axis=-1) < radius
        return [Volume(data, GRID.affine) for data in (brain + 0.6 * mask, brain, mask)]

    def add(self, subject, session=None, lesions=LESIONS, flags=None, degrees=0, shift=0, diffusion=False):
        folder, pose = SessionFolder(self.out, subject, session), np.eye(4)
        pose[:3, :3], pose[0, 3] = Rotation.from_euler("z", degrees, degrees=True).as_matrix(), shift
        flair, brain, mask = self.head(lesions, pose)
        warp = f"anat/from-FLAIR_to-{SPACE}_mode-image_xfm.nii.gz"
        wide = Grid(
            (4, 4, 4), np.array([[80, 0, 0, -120], [0, 80, 0, -120], [0, 0, 80, -120], [0, 0, 0, 1.0]])
        )
        anatomy = {"anat/desc-preproc_FLAIR.nii.gz": flair, "anat/desc-brain_mask.nii.gz": brain}
        self._publish(
            folder, "anatomy", "anatomy", anatomy | {warp: Warp.from_affine(pose, wide)}, Findings()
        )
        findings = Findings({"wmh_volume_ml": mask.data.sum() * mask.voxel_ml}, flags or {})
        self._publish(folder, "wmh", "wmh", {"anat/label-WMH_mask.nii.gz": mask}, findings)
        if diffusion:
            images = {
                "dwi/desc-brain_mask.nii.gz": brain,
                "dwi/desc-preproc_dwi.nii.gz": flair.with_data(np.stack([flair.data] * 2, -1)),
                "dwi/desc-preproc_dwi.bval": "0 1000\n",
                "dwi/model-tensor_param-fa_dwimap.nii.gz": brain.with_data(0.6 * brain.data),
                "dwi/model-tensor_param-v1_dwimap.nii.gz": brain.with_data(
                    brain.data[..., None] * (0, 1.0, 0)
                ),
            }
            self._publish(folder, "tensor", "diffusion", images, Findings({"psmd": 3e-4, "nawm_md": 7e-4}))
        parts = list(folder.parts().values())
        write_table(folder, False, gather(parts), parts)
        return folder

    @staticmethod
    def _publish(folder, part, pipeline, images, findings):
        for name, image in images.items():
            if isinstance(image, str):
                folder.file(name).write_text(image)
            else:
                (save_warp if isinstance(image, Warp) else save_volume)(image, folder.file(name))
        sizes = {name: folder.file(name).stat().st_size for name in images}
        options = read_latest(folder.output_dir).get(pipeline, "")
        folder.record(
            part, Part(Provenance(pipeline, nodes={part: str(sizes)}, options=options), findings, sizes)
        )

    def review(self, *options, code=0):
        assert main(["review", self.out, "--nprocs", "1", *options]) == code
        return self.out / "review.html"


class Rater:
    """Someone at the page, with a keyboard and a mouse."""

    def __init__(self, browser, downloads):
        self.browser, self.downloads = browser, downloads
        browser.get_log("browser")
        browser.execute_cdp_cmd(
            "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(downloads)}
        )

    def wait(self, condition):
        return WebDriverWait(self.browser, 60, 0.05).until(lambda _: condition())

    def script(self, code, *arguments):
        return self.browser.execute_script(code, *arguments)

    def text(self, selector):
        return self.script("return document.querySelector(arguments[0]).innerText", selector)

    def texts(self, selector):
        return self.script(
            "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
        )

    def visit(self, page, name=None):
        self.browser.get("about:blank")
        self.browser.get(page.as_uri())
        if name:
            self.press(name + Keys.ENTER)

    def reload(self):
        self.browser.refresh()
        self.press()

    def press(self, *bursts):
        """After each burst of keys, the pictures are waited for."""
        for keys in bursts or [""]:
            ActionChains(self.browser, duration=0).send_keys(keys).perform()
            self.wait(lambda: self.script("return !page.session || !page.pipeline || page.ready"))

    def pixels(self, pane=0):
        source = self.script("return $('panes').children[arguments[0]].toDataURL()", pane)
        return np.array(Image.open(BytesIO(b64decode(source.partition(",")[2]))).convert("RGB")).astype(int)

    def bright_spots(self, pane=0):
        """The (x, y) of each lesion in sight, the largest first, found from the screen's pixels alone."""
        labels, count = ndimage.label(ndimage.binary_erosion(self.pixels(pane).min(-1) > 180, iterations=4))
        order = np.argsort(-np.bincount(labels.ravel())[1:]) + 1
        return np.array(ndimage.center_of_mass(labels > 0, labels, order))[:, ::-1] if count else []

    def chosen_lesion(self):
        """A point on its white outline, in a window so dark that nothing else is white."""
        return np.argwhere(self.pixels().min(-1) == 255)[0][::-1]

    def click(self, x, y):
        canvas = self.browser.find_element(By.CSS_SELECTOR, "#panes canvas")
        x, y = x - canvas.size["width"] / 2, y - canvas.size["height"] / 2
        ActionChains(self.browser, duration=0).move_to_element_with_offset(canvas, x, y).click().perform()

    def save(self):
        self.press("s")
        (saved,) = self.wait(lambda: [p for p in self.downloads.glob("ratings_*.tsv") if p.stat().st_size])
        return saved.rename(saved.with_name(f"{len(list(self.downloads.iterdir()))}_{saved.name}"))

    def load(self, path):
        self.browser.find_element(By.ID, "file").send_keys(str(path))
        return self.wait(lambda: path.name in (message := self.text("#message")) and message)

    def errors(self):
        return json.dumps([entry for entry in self.browser.get_log("browser") if entry["level"] == "SEVERE"])
