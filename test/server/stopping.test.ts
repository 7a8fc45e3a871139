import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { run } from '../support/cli.ts';
import { folderWith } from '../support/files.ts';
import { connect, startRender, until } from '../support/http.ts';
import { anyText, scene } from '../support/scene.ts';
import { twoWorkers } from '../support/workers.ts';

const LARGE = 'x'.repeat(3_000_000);

const isAlive = (pid: number) => {
  try {
    // A zombie has ended, though nobody may be there to collect it.
    return (
      process.kill(pid, 0) &&
      !(existsSync(`/proc/${pid}/stat`) && / Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8')))
    );
  } catch {
    return false;
  }
};

test('kill -9 at random moments of fills and flushes leaves nothing corrupt or outdated, and no litter', async () => {
  const bodyOf = (version: number, url: string) =>
    `${version} `.padEnd(url.includes('large') ? 2_500_000 : 2000, `${version % 10}`);
  const render = await startRender(({ url }, response) => response.end(bodyOf(render.version, url)));
  const paths = ['/site/page.html', '/site/page.large.bin', '/site/other.html', '/site/page/_jcr_content/a.css'];
  let it = await twoWorkers({ render });
  let flushed = 1;
  const check = async (path: string) => {
    const least = flushed;
    const answer = await it.get(path).catch(() => undefined);
    const version = Number.parseInt(answer?.text, 10);
    if (answer) expect([path, version >= least, answer.text === bodyOf(version, path)]).toEqual([path, true, true]);
    return answer;
  };
  const publish = async () => {
    const version = ++render.version;
    if ((await it.flush('/site/page').catch(() => undefined))?.status === 200) flushed = version;
  };
  for (const [round, moment] of fc.sample(fc.integer({ min: 3, max: 25 }), { seed: 13, numRuns: 6 }).entries()) {
    const workers = await it.pids();
    const killsAll = round % 2 === 1;
    const fatal = render.seen.length + moment;
    let isOver = false;
    const kill = () => {
      if (render.seen.length < fatal || isOver) return;
      isOver = true;
      for (const pid of killsAll ? [it.child.pid, ...workers] : workers.slice(0, 1)) process.kill(pid, 'SIGKILL');
    };
    render.server.on('request', kill);
    const repeat = async (step) => {
      while (!isOver) await step();
    };
    await Promise.all([repeat(publish), ...paths.map((path) => repeat(() => check(path)))]);
    render.server.off('request', kill);
    await until(() => !isAlive(workers[0]) && (!killsAll || !isAlive(workers[1])));
    if (killsAll) it = await it.exited.then(() => twoWorkers({ render, folder: it.folder }));
    else await it.said(new RegExp(`worker ${workers[0]} has been replaced`));
    for (const path of paths) expect(await check(path)).toBeDefined();
  }
  expect(flushed).toBeGreaterThan(1);
  await until(() => readdirSync(`${it.docroot}/.dispatchd/tmp`).length === 0);
});

test('when the primary dies, its workers go too, and their temporary files are swept at the next start', async () => {
  const it = await twoWorkers({ script: (_, response) => response.write(LARGE) || true });
  const workers = await it.pids();
  const temporaries = () => readdirSync(`${it.docroot}/.dispatchd/tmp`);
  (await it.open('/a.bin')).on('error', () => {});
  await until(() => temporaries().length === 1);
  it.child.kill('SIGKILL');
  await until(() => !workers.some(isAlive));
  await twoWorkers({ render: it.render, folder: it.folder });
  await until(() => temporaries().length === 0);
});

test('on SIGTERM requests in flight finish, idle connections close, and every process exits', async () => {
  const it = await twoWorkers();
  const workers = await it.pids();
  const idle = await connect(it.port);
  await idle.send('GET /a HTTP/1.1\r\nHost: a\r\n\r\n');
  await idle.received('/a v1');
  const held = it.render.hold('/slow');
  const visit = it.get('/slow');
  await held.arrived;
  it.child.kill('SIGTERM');
  await idle.closed;
  held.open();
  expect([(await visit).text, await it.exited, workers.some(isAlive)]).toEqual(['/slow v1', [0, null], false]);
});

test('a form that outlasts the deadline gets an answer, so that no browser sends it again', async () => {
  const it = await scene({ script: () => true });
  const form = it.send('/form', { method: 'POST', body: 'a=b' });
  await until(() => it.render.seen[0]?.body === 'a=b');
  await it.server.stop();
  expect(await form).toMatchObject({ status: 502, text: expect.stringContaining('may have been carried out') });
  expect(it.log.join()).toContain('the time for stopping is up, so connections are cut off: 1');
});

test.each(['/never', '/never.html'])('a request for %s that outlasts the deadline is broken off', async (path) => {
  const it = await scene({ script: () => true });
  const visit = it.get(path).catch((error) => error.code);
  await once(it.render.server, 'request');
  await it.server.stop();
  expect(await visit).toBe('ECONNRESET');
  expect(it.log.join()).not.toMatch(/render .* failed/);
});

test("a container's first process ends at a SIGTERM that no server is there to handle", async () => {
  const preload = `
    require('node:fs').writeFileSync(__dirname + '/pid', String(process.pid));
    Object.defineProperty(process, 'pid', { value: 1 });`;
  const folder = folderWith({ 'preload.cjs': preload });
  const { port } = await startRender(() => process.kill(Number(readFileSync(`${folder}/pid`, 'utf8')), 'SIGTERM'));
  const env = { NODE_OPTIONS: `--require ${folder}/preload.cjs` };
  expect((await run(['flush', `http://127.0.0.1:${port}`, '/a'], { env })).status).toBe(143);
});

test.each(['1', '2'])(
  'a port in use or an unwritable docroot at start gets one clear line (workers: %s)',
  async (workers) => {
    const { port } = await startRender();
    const folder = folderWith({
      'dispatcher.any': anyText({ cache: '/allowedClients { { /type "deny" /glob "*" } }' }),
      file: '',
    });
    const serve = (...flags: string[]) =>
      run(['serve', `${folder}/dispatcher.any`, '--workers', workers, '--listen', `127.0.0.1:${port}`, ...flags]);
    expect(await serve()).toEqual({
      status: 1,
      stdout: '',
      stderr: `dispatchd: cannot listen on 127.0.0.1:${port}: the port is in use\n`,
    });
    expect(await serve('--cache-root', `${folder}/file`)).toEqual({
      status: 1,
      stdout: '',
      stderr: expect.stringMatching(/^dispatchd: cannot write to the docroot \S+ \(ENOTDIR\)[^\n]*\n$/),
    });
  },
);
