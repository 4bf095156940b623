// Sends the browser that has already used the link back to the console.

const home = localStorage.getItem("home");
if (home && (await fetch(home, { method: "HEAD" })).status !== 403) location.replace(home);
