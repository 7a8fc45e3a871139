import { spawn } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { launch, MAIN, ROOT } from '../../support/cli.ts';
import { folderWith, writeFiles } from '../../support/files.ts';
import { ask, connect, freePort, requestText, startRender, until } from '../../support/http.ts';
import { anyText } from '../../support/scene.ts';

const FAULTS = `
  process.on('SIGUSR2', () => { throw new Error('planted throw'); });
  process.on('SIGWINCH', () => { Promise.reject(new Error('planted rejection')); });`;

async function serve(...args: string[]) {
  const render = await startRender();
  const folder = folderWith({ 'dispatcher.any': anyText({ ports: [render.port] }), 'faults.cjs': FAULTS });
  const env = { NODE_OPTIONS: `--require ${folder}/faults.cjs` };
  const it = await launch(['serve', `${folder}/dispatcher.any`, '--admin', '127.0.0.1:0', ...args], { env });
  const adminPort = Number((await it.said(/admin on http:\/\/127.0.0.1:(\d+)/))[1]);
  await it.get('/who');
  const worker = Number((await it.said(/\[pid (\d+)\] "GET \/who"/))[1]);
  return { ...it, render, worker, admin: (path: string) => ask(adminPort, path) };
}

test.each([
  ['1', 'SIGUSR2', 'planted throw'],
  ['2', 'SIGWINCH', 'planted rejection'],
])(
  'with %s workers, one that meets an uncaught error is replaced, and no request is lost',
  async (workers, signal, logged) => {
    const it = await serve('--workers', workers);
    const held = it.render.hold('/slow');
    const slow = it.get('/slow');
    await held.arrived;
    process.kill(it.worker, signal);
    while (!it.output().includes(`worker ${it.worker} has been replaced`))
      expect((await it.get('/a.html')).status).toBe(200);
    held.open();
    expect([(await slow).status, it.output().includes(logged)]).toEqual([200, true]);
    await until(() => {
      try {
        return !process.kill(it.worker, 0);
      } catch {
        return true;
      }
    });
    expect((await it.admin('/metrics')).text).toContain('dispatchd_worker_restarts_total 1');
  },
);

test('the port stays open while the only worker is dead, and the primary survives an uncaught error', async () => {
  const it = await serve('--workers', '1');
  process.kill(it.worker, 'SIGKILL');
  await it.said(/ended \(SIGKILL\)/);
  expect((await it.get('/a.html')).status).toBe(200);
  it.child.kill('SIGUSR2');
  await it.said(/not caught: Error: planted throw/);
  expect((await it.flush('/a')).status).toBe(200);
});

test('--drain fails readiness and closes connections after their answer, while it still serves', async () => {
  const it = await serve('--workers', '1', '--drain', '600');
  const kept = await connect(it.port);
  await kept.send(requestText('/a'));
  expect(await kept.received('/a v1')).not.toContain('Connection: close');
  // As a service manager does that signals every process.
  for (const pid of [it.worker, it.child.pid]) process.kill(pid, 'SIGTERM');
  await until(async () => (await it.get('/a', { Connection: 'keep-alive' })).headers.connection === 'close');
  await kept.send(requestText('/b'));
  expect(await kept.closed).toMatch(/Connection: close\r\n\r\n\/b v1$/);
  expect([(await it.admin('/readyz')).status, (await it.admin('/healthz')).status]).toEqual([503, 200]);
});

test('--idle-timeout closes a connection that is not used, and --drain ends in a clean exit', async () => {
  const it = await serve('--workers', '2', '--idle-timeout', '0.5', '--drain', '0.1');
  const kept = await connect(it.port);
  await kept.send(requestText('/a'));
  expect(await kept.closed).toContain('/a v1');
  it.child.kill('SIGTERM');
  expect(await it.exited).toEqual([0, null]);
});

test('a new worker serves though it cannot open the log, and opens it at SIGHUP', async () => {
  const folder = folderWith({ 'dispatcher.any': anyText({ ports: [(await startRender()).port] }) });
  const log = `${folder}/log`;
  const port = await freePort();
  const flags = ['--workers', '1', '--listen', `127.0.0.1:${port}`, '--log', log];
  const child = spawn(process.execPath, [MAIN, 'serve', `${folder}/dispatcher.any`, ...flags]);
  onTestFinished(() => void child.kill('SIGKILL'));
  let printed = '';
  child.stdout.on('data', (chunk) => {
    printed += chunk;
  });
  const logged = () => (existsSync(log) ? readFileSync(log, 'utf8') : '');
  await until(() => (printed + logged()).includes('listening'));
  await ask(port, '/who');
  await until(() => logged().includes('/who'));
  const worker = Number(/\[pid (\d+)\] "GET \/who"/.exec(logged())[1]);
  rmSync(log);
  mkdirSync(log);
  process.kill(worker, 'SIGKILL');
  await until(() => printed.includes('cannot open the log: EISDIR'));
  expect((await ask(port, '/a.html')).status).toBe(200);
  rmSync(log, { recursive: true });
  child.kill('SIGHUP');
  await until(async () => (await ask(port, '/b.html')) && logged().includes('/b.html'));
});

test('the log asks for a restart when a new worker is of another version', async () => {
  const folder = folderWith({
    'dispatcher.any': anyText(),
    'package.json': '{ "type": "module", "version": "1.0.0" }',
  });
  cpSync(`${ROOT}dist`, `${folder}/dist`, { recursive: true });
  symlinkSync(`${ROOT}node_modules`, `${folder}/node_modules`);
  const command = [process.execPath, `${folder}/dist/cli/main.js`];
  const it = await launch(['serve', `${folder}/dispatcher.any`, '--workers', '1'], { command });
  await it.flush('/who');
  const worker = Number((await it.said(/\[pid (\d+)\] "POST /))[1]);
  expect(it.output()).not.toContain('another version');
  writeFiles(folder, { 'package.json': '{ "type": "module", "version": "2.0.0" }' });
  process.kill(worker, 'SIGKILL');
  await it.said(/another version of dispatchd has been installed.*\(1.0.0\); restart it/);
});
