import { expect, test } from 'vitest';
import { FakeClock } from '../../support/clock.ts';
import { cluster } from '../../support/cluster.ts';
import { startRender } from '../../support/http.ts';
import { anyText, loadText } from '../../support/scene.ts';

test("a worker does not look in a folder that a flush has deleted, once a file has taken the folder's name", async () => {
  const render = await startRender();
  const it = await cluster(loadText(anyText({ ports: [render.port] })).configuration, new FakeClock());
  const [one, other] = it.workers;
  const rendition = '/i.png/_jcr_content/small.png';
  try {
    await one.get(rendition);
    await other.get(rendition);
    await one.flush('/i.png', 'Delete');
    await one.get('/i.png');
    await one.get(rendition);
    expect((await other.get(rendition)).info).toBe('cached');
  } finally {
    await it.stop();
  }
});
