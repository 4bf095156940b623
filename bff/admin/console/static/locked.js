// The browser that used the link finds its way back from it.

const home = localStorage.getItem("home");
if (home && (await fetch(home, { method: "HEAD" })).status !== 403) location.replace(home);
