// The players work without this. It plays one at a time, and ties each to its picture.
const players = document.querySelectorAll("audio");
for (const player of players) {
  const picture = player.closest("article").querySelector(".picture");
  const playhead = picture.querySelector(".playhead");
  const follow = () => {
    playhead.hidden = false;
    playhead.style.left = `${(100 * player.currentTime) / player.duration}%`;
    if (!player.paused) requestAnimationFrame(follow);
  };
  player.addEventListener("play", () => {
    for (const other of players) if (other !== player) other.pause();
    follow();
  });
  player.addEventListener("seeked", () => player.paused && follow());
  picture.addEventListener("click", (event) => {
    const { left, width } = picture.getBoundingClientRect();
    player.currentTime = ((event.clientX - left) / width) * (player.duration || 0);
    player.play();
  });
}
