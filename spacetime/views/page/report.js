"use strict";
const moments = JSON.parse(byId("frames").textContent);

function showFrame(number) {
  const frame = moments[number];
  byId("frame").value = number;
  byId("caption").textContent = frame.caption;
  for (const field of ["source", "concentration"]) {
    const [image, marks] = byId(field).children;
    image.src = frame[field];
    marks.replaceChildren(...frame.marks.map(([track, left, bottom]) => {
      const mark = document.createElement("span");
      mark.textContent = track;
      mark.style.cssText = `left: ${left}%; bottom: ${bottom}%`;
      return mark;
    }));
  }
}

let timer = null;
function togglePlay() {
  const next = () => showFrame((Number(byId("frame").value) + 1) % moments.length);
  timer = timer ? clearInterval(timer) : setInterval(next, 150);
  byId("play").textContent = timer ? "Pause" : "Play";
}

byId("frame").max = moments.length - 1;
byId("frame").oninput = (event) => showFrame(event.target.value);
byId("play").onclick = togglePlay;
showFrame(moments.length >> 1);
