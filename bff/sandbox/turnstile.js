// The browser half of the Turnstile stand-in: render, reset and remove, and no test of humanity.
(() => {
  const scriptUrl = new URL(document.currentScript.src);
  const widgets = new Map();
  let rendered = 0;

  function askForClick({ box, options }) {
    const checkbox = Object.assign(document.createElement("input"), { type: "checkbox" });
    const label = document.createElement("label");
    label.style.cssText = "display:block;padding:20px;border:1px solid #ccc;background:#fff";
    label.append(checkbox, " I am human (local stand-in)");
    options["before-interactive-callback"]?.();
    box.append(label);
    return new Promise((resolve) => checkbox.addEventListener("change", resolve));
  }

  async function run(id) {
    const widget = widgets.get(id);
    const { sitekey, action } = widget.options;
    widget.box.replaceChildren();
    const { token, interactive, error } = await fetch(new URL("solve", scriptUrl), {
      method: "POST",
      body: JSON.stringify({ sitekey, action }),
    }).then(
      (response) => response.json(),
      () => ({ error: "network" }),
    );
    if (interactive) await askForClick(widget);
    if (!widgets.has(id)) return;
    if (error) widget.options["error-callback"]?.(error);
    else widget.options.callback?.(token);
  }

  window.turnstile = {
    render(container, options) {
      const parent = typeof container === "string" ? document.querySelector(container) : container;
      const id = `stand-in-${++rendered}`;
      widgets.set(id, { box: parent.appendChild(document.createElement("div")), options });
      run(id);
      return id;
    },
    reset(id) {
      run(id);
    },
    remove(id) {
      widgets.get(id)?.box.remove();
      widgets.delete(id);
    },
  };
  window[scriptUrl.searchParams.get("onload")]?.();
})();
