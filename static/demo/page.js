// What the parts of the page share.

export const byId = (id) => document.getElementById(id);

export const catalog = JSON.parse(byId("catalog").textContent);

/** The mockup parameters that the shopper has picked. */
export function pickedDesign() {
  const { artwork, color } = byId("picker").elements;
  return { asset: artwork.value, "color.base": color.value };
}

/** Adds a picture to the picker, and picks it. */
export function addArtwork(url, title) {
  const choice = byId("artworks").querySelector(".choice").cloneNode(true);
  Object.assign(choice.querySelector("img"), { src: url, alt: title });
  const radio = choice.querySelector("input");
  Object.assign(radio, { value: url, defaultChecked: false, checked: false });
  byId("upload").before(choice);
  radio.click();
}

export function showProblem(error) {
  byId("problem").textContent = error.message;
  byId("problem").hidden = false;
}

export function clearProblem() {
  byId("problem").hidden = true;
}

export function addTo(counterId, amount) {
  byId(counterId).textContent = Number(byId(counterId).textContent) + amount;
}
