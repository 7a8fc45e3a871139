import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { availableCores } from '../../../src/server/cores.ts';
import { launch } from '../../support/cli.ts';
import { folderWith, writeFiles } from '../../support/files.ts';
import { collect, gate, until } from '../../support/http.ts';
import { anyText } from '../../support/scene.ts';
import { twoWorkers } from '../../support/workers.ts';

test('no request after an answered flush gets outdated content, on any worker, under load', async () => {
  const it = await twoWorkers({
    cache: '/statfileslevel "1"',
    // The version is read first and sent later, as by a real render, so that flushes land inside fills.
    script(_, response) {
      const body = `${this.version}`;
      return setTimeout(() => response.end(body), this.seen.length % 4);
    },
  });
  await it.pids();
  let flushed = 1;
  let reads = 0;
  const reader = async (path: string) => {
    while (flushed < 60) {
      const least = flushed;
      expect(Number((await it.get(path)).text)).toBeGreaterThanOrEqual(least);
      reads++;
    }
  };
  const publisher = async () => {
    while (flushed < 60) {
      it.render.version++;
      expect((await it.flush('/site/page')).status).toBe(200);
      flushed = it.render.version;
      for (const path of paths) expect((await it.get(path)).text).toBe(`${flushed}`);
    }
  };
  const paths = ['/site/page.html', '/site/page.css', '/site/other.html'];
  await Promise.all([publisher(), ...[...paths, ...paths].map(reader)]);
  expect(reads).toBeGreaterThan(200);
});

test('concurrent misses on two workers cause one render, whose cookie goes to one visitor', async () => {
  const it = await twoWorkers({
    script: (_, response) => response.writeHead(200, { 'Set-Cookie': 'id=1' }).end('page'),
  });
  const held = it.render.hold('/a.html');
  const visits = Array.from({ length: 100 }, () => it.get('/a.html'));
  await held.arrived;
  await it.pids();
  held.open();
  const answers = await Promise.all(visits);
  expect(new Set(answers.map(({ text }) => text))).toEqual(new Set(['page']));
  expect(answers.filter(({ headers }) => headers['set-cookie'])).toHaveLength(1);
  expect(it.render.seen).toHaveLength(1);
});

test('a private answer reaches no other visitor on any worker', async () => {
  const it = await twoWorkers({
    script: (request, response) => response.writeHead(200, { 'Cache-Control': 'private' }).end(request.headers.cookie),
  });
  const held = it.render.hold('/a.html');
  const cookies = Array.from({ length: 20 }, (_, index) => `visitor${index}`);
  const visits = cookies.map((Cookie) => it.get('/a.html', { Cookie }));
  await held.arrived;
  await it.pids();
  held.open();
  expect((await Promise.all(visits)).map(({ text }) => text)).toEqual(cookies);
});

test('a large body streams to visitors on both workers while it arrives', async () => {
  const body = randomBytes(6_000_000);
  const rest = gate();
  const it = await twoWorkers({
    script(_, response) {
      response.write(body.subarray(0, 3_000_000));
      return rest.opened.then(() => response.end(body.subarray(3_000_000)));
    },
  });
  await it.pids();
  const responses = [];
  for (let count = 0; count < 4; count++) responses.push(await it.open('/a.bin'));
  rest.open();
  for (const response of responses) expect((await collect(response)).bytes.equals(body)).toBe(true);
  expect(it.render.seen).toHaveLength(1);
});

test('a dead worker is replaced, and those who waited for its fill are served', async () => {
  const it = await twoWorkers();
  const before = await it.pids();
  const held = it.render.hold('/a.html');
  // Connections are dealt out in turn, and `pids` ends on neither worker in particular.
  await it.get('/mark');
  const [, previous] = await it.said(/\[pid (\d+)\] "GET \/mark/);
  const owner = before.find((pid) => pid !== Number(previous));
  const doomed = it.get('/a.html').catch(() => 'broken');
  await held.arrived;
  const waiter = it.get('/a.html');
  await it.pids();
  process.kill(owner, 'SIGKILL');
  expect([await doomed, (await waiter).text]).toEqual(['broken', '/a.html v1']);
  await it.said(/has been replaced/);
  expect(await it.pids()).not.toContain(owner);
});

test('a stuck worker cannot hold a flush up: it is ended', async () => {
  const it = await twoWorkers();
  const [stuck] = await it.pids();
  process.kill(stuck, 'SIGSTOP');
  // One of the two is dealt to the stuck worker, and goes to the other once that is gone.
  const flushes = await Promise.all(
    [1, 2].map(() =>
      it.flush('/a').then(
        ({ status }) => status,
        () => 'broken',
      ),
    ),
  );
  expect(flushes.sort()).toEqual([200, 200]);
  await it.said(new RegExp(`worker ${stuck} ended \\(killed, because it did not acknowledge a flush`));
  await it.said(new RegExp(`worker ${stuck} has been replaced`));
});

test('a worker that is stuck before a reload does not get the time for compiling', async () => {
  const it = await twoWorkers();
  const [stuck] = await it.pids();
  process.kill(stuck, 'SIGSTOP');
  writeFiles(it.folder, { 'dispatcher.any': anyText({ ports: [it.render.port], farm: '/filter { }' }) });
  it.child.kill('SIGHUP');
  await it.said(/has no \/allowedClients[^$]*has no \/allowedClients/);
  await Promise.allSettled([it.flush('/a'), it.flush('/a')]);
  await it.said(new RegExp(`worker ${stuck} ended \\(killed, because it did not acknowledge`));
});

test('a worker that takes long to compile a configuration is not taken to be stuck', async () => {
  // The worker's reload waits for a file, and SIGUSR2 makes the primary ping it 40 times.
  const preload = `
    const fs = require('node:fs');
    if (process.send) process.on('message', (message) => {
      if (message.call?.name !== 'reload') return;
      fs.appendFileSync(__dirname + '/compiling', '');
      while (!fs.existsSync(__dirname + '/go')) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
    });
    else {
      const { setInterval } = globalThis;
      let pings = 0;
      globalThis.setInterval = (action, ms) => {
        if (ms === 1000) process.on('SIGUSR2', () => {
          while (pings++ < 40) action();
          console.log('pinged');
        });
        return setInterval(action, ms);
      };
    }`;
  const folder = folderWith({ 'dispatcher.any': anyText(), 'preload.cjs': preload });
  const env = { NODE_OPTIONS: `--require ${folder}/preload.cjs` };
  const it = await launch(['serve', `${folder}/dispatcher.any`, '--workers', '1'], { env });
  it.child.kill('SIGHUP');
  await until(() => existsSync(`${folder}/compiling`));
  it.child.kill('SIGUSR2');
  await it.said(/pinged/);
  writeFiles(folder, { go: '' });
  await it.said(/has been reloaded/);
  expect((await it.flush('/a')).status).toBe(200);
  expect(it.output()).not.toContain('killed');
});

test.each([
  [{ 'cpu.max': '50000 100000\n' }],
  [{ 'cpu/cpu.cfs_quota_us': '100000', 'cpu/cpu.cfs_period_us': '100000' }],
])("a container's quota limits the default number of workers: %j", (files) => {
  expect(availableCores(folderWith(files))).toBe(1);
  expect(availableCores(folderWith({ 'cpu.max': 'max 100000' }))).toBe(availableCores(folderWith()));
});
