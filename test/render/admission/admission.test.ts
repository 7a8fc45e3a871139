import { expect, test } from 'vitest';
import { ask, connect, gate, requestText, startRender, until } from '../../support/http.ts';
import { ADMIN, scene } from '../../support/scene.ts';
import { site } from '../../support/site.ts';
import { twoWorkers } from '../../support/workers.ts';

const hangs = ({ url }) => url.startsWith('/hang');
const limited = (renderLimit: number, options = {}) =>
  scene({ settings: { ...ADMIN, renderLimit }, script: hangs, ...options });
const queued = (it, length: number) => until(async () => (await it.metric('render_queue_length')) === length);

/** Sends a request that will get no answer, and resolves with a way to leave. */
async function abandonable(it, text: string) {
  const { socket, send } = await connect(it.port);
  await send(text);
  await it.settle();
  return () => socket.resetAndDestroy();
}

test('requests over --render-limit wait in order, and hits do not', async () => {
  const it = await limited(1);
  await it.get('/a.html');
  const held = it.render.hold('/0');
  const visits = [];
  for (const index of [0, 1, 2, 3]) {
    visits.push(it.get(`/${index}`));
    await (index === 0 ? held.arrived : queued(it, index));
  }
  expect([(await it.get('/a.html')).info, (await it.flush('/b')).status]).toEqual(['cached', 200]);
  held.open();
  await Promise.all(visits);
  expect(it.render.urls()).toEqual(['/a.html', '/0', '/1', '/2', '/3']);
});

test('after --render-wait a visitor gets a stale copy if that is allowed, and else 503 with Retry-After', async () => {
  const it = await limited(1, { cache: '/serveStaleOnError "1"' });
  await it.get('/old.html');
  await it.flush('/other');
  await abandonable(it, requestText('/hang'));
  const visits = ['/old.html', '/new.html', '/new.html', '/live'].map((path) => it.get(path));
  await queued(it, 3);
  await it.settle();
  it.clock.advance(10_000);
  const answers = await Promise.all(visits);
  expect(answers.map(({ status, headers }) => [status, headers['retry-after']])).toEqual([
    [200, undefined],
    [503, '5'],
    [503, '5'],
    [503, '5'],
  ]);
  expect(await it.metric('render_queue_refusals_total')).toBeGreaterThanOrEqual(3);
  expect(it.render.urls()).toEqual(['/old.html', '/hang']);
});

test('a visitor who leaves gives up their place in the queue, and their GET its permit', async () => {
  const it = await limited(1);
  const leavers = [await abandonable(it, requestText('/hang1')), await abandonable(it, requestText('/hang2'))];
  await until(() => it.render.seen.length === 1);
  leavers[1]();
  await queued(it, 0);
  leavers[0]();
  expect((await it.get('/live')).status).toBe(200);
  expect(it.render.urls()).toEqual(['/hang1', '/live']);
});

test('a fill that nobody waits for keeps its permit only until others need it', async () => {
  const it = await limited(1);
  (await abandonable(it, requestText('/hang.html')))();
  await until(() => it.log.join().includes(' 499 ') && it.render.seen.length === 1);
  it.clock.run(60_000);
  await it.settle();
  expect(it.render.seen[0].socket.destroyed).toBe(false);
  const visit = it.get('/live');
  await queued(it, 1);
  it.clock.run(1000);
  expect((await visit).status).toBe(200);
});

test('slow uploads get half the permits at most', async () => {
  const it = await limited(4);
  for (let count = 0; count < 6; count++)
    await abandonable(it, `${requestText('/up', 'Content-Length: 9\r\n', 'POST')}half`);
  await queued(it, 4);
  expect((await it.get('/live')).status).toBe(200);
});

test('a render with room is preferred to one at its limit', async () => {
  const it = await limited(1, { renders: [await startRender(hangs), await startRender(hangs)] });
  await abandonable(it, requestText('/hang'));
  for (let count = 0; count < 6; count++) expect((await it.get('/live')).status).toBe(200);
});

test("a proxy rule to a render shares that render's limit", async () => {
  const it = await site('ProxyPass /proxied http://127.0.0.1:${PORT}/live', {
    settings: { ...ADMIN, renderLimit: 1 },
    script: hangs,
  });
  await abandonable(it, requestText('/hang'));
  const visit = it.get('/proxied');
  await queued(it, 1);
  it.clock.advance(10_000);
  expect((await visit).status).toBe(503);
});

test.each([1, 5])('--render-limit %i holds for two workers together, and all of it can be used', async (limit) => {
  let [now, most] = [0, 0];
  const full = gate();
  const it = await twoWorkers({
    args: ['--render-limit', `${limit}`, '--render-wait', '25'],
    async script() {
      most = Math.max(most, ++now);
      if (now === limit) full.open();
      await full.opened.then(() => new Promise(setImmediate));
      now--;
    },
  });
  const answers = await Promise.all(Array.from({ length: 60 }, (_, index) => ask(it.port, `/${index}`)));
  expect([new Set(answers.map(({ status }) => status)), most]).toEqual([new Set([200]), limit]);
});

test('the permits of a worker that dies come back', async () => {
  const it = await twoWorkers({ args: ['--render-limit', '1', '--render-wait', '25'], script: hangs });
  const pids = await it.pids();
  it.get('/hang').catch(() => {});
  await until(() => it.render.seen.length === 1);
  for (const pid of pids) process.kill(pid, 'SIGKILL');
  for (const pid of pids) await it.said(new RegExp(`worker ${pid} ended`));
  expect((await it.get('/live')).status).toBe(200);
});
