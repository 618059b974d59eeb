// A tone while an alarm stands that nobody has acknowledged. A browser plays none until somebody has used the page.

const KEY = "wattflock-sound";
const EVERY_MS = 5000;
let audio = null;
let soundedAt = 0;

export const soundIsOn = () => localStorage.getItem(KEY) === "on";
export const soundIsBlocked = () => soundIsOn() && audio?.state !== "running";

export function switchSound() {
  localStorage.setItem(KEY, soundIsOn() && !soundIsBlocked() ? "off" : "on");
  if (soundIsOn()) allow().then(beep);
}

export function soundIfNeeded(needed) {
  if (needed && soundIsOn() && !soundIsBlocked() && Date.now() > soundedAt + EVERY_MS) beep();
}

function allow() {
  audio ??= new AudioContext();
  return audio.resume();
}

function beep() {
  soundedAt = Date.now();
  const tone = new OscillatorNode(audio, { frequency: 880 });
  tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.3);
}

addEventListener("click", ({ target }) => soundIsOn() && target.id !== "sound" && allow());
