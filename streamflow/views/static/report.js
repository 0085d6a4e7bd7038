// A report has its data inside it.

const report = decode(byId("data").textContent);
showOverview(report);
showViews(report);
