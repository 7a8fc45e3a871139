import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { launch, MAIN, run } from '../../support/cli.ts';
import { folderWith } from '../../support/files.ts';
import { freePort, startRender, until } from '../../support/http.ts';
import { anyText } from '../../support/scene.ts';

test('serve runs until SIGTERM, with a pid file', async () => {
  const render = await startRender();
  const folder = folderWith({ 'dispatcher.any': anyText() });
  const it = await launch(['serve', `${folder}/dispatcher.any`, '--render', `127.0.0.1:${render.port}`], {
    env: { DISPATCHD_PID_FILE: `${folder}/pid` },
  });
  expect([(await it.get('/a.html')).info, (await it.get('/a.html')).info]).toEqual(['caching', 'cached']);
  process.kill(Number(readFileSync(`${folder}/pid`, 'utf8')), 'SIGTERM');
  expect(await it.exited).toEqual([0, null]);
  expect(existsSync(`${folder}/pid`)).toBe(false);
});

test('a pid file that cannot be written ends the server, and is named', async () => {
  const folder = folderWith({ 'dispatcher.any': anyText({ ports: [(await startRender()).port] }) });
  const flags = ['--listen', '127.0.0.1:0', '--workers', '2', '--pid-file', `${folder}/missing/pid`];
  const { status, stderr } = await run(['serve', `${folder}/dispatcher.any`, ...flags]);
  expect(stderr).toContain(`--pid-file: cannot write ${folder}/missing/pid (ENOENT)`);
  expect(status).toBe(1);
});

test('the start names a host that is served, a render that cannot be reached, and a handler that cannot be run', async () => {
  const hosts =
    'DispatcherConfig dispatcher.any\n<VirtualHost *>\nServerName other\n</VirtualHost>\n<VirtualHost *>\nServerName site.test\nSetHandler dispatcher-handler\nRedirect 404 /content\n</VirtualHost>';
  const farms = anyText({ ports: [await freePort()], cache: '/invalidateHandler "missing.sh"' });
  const folder = folderWith({ 'httpd.conf': hosts, 'dispatcher.any': farms });
  const server = await launch(['serve', join(folder, 'httpd.conf'), '--workers', '1']);
  expect(await server.said(/curl -i -H 'Host: site.test' http/)).toBeTruthy();
  expect(await server.said(/the render 127.0.0.1:\d+ cannot be reached/)).toBeTruthy();
  expect(await server.said(/invalidateHandler \S+missing.sh cannot be run \(ENOENT\)/)).toBeTruthy();
});

test('serve says where --cache-root has moved the DispatcherLog to', async () => {
  const folder = folderWith({ 'httpd.conf': 'DispatcherLog /var/log/dispatcher.log' });
  const flags = ['--cache-root', folder, '--workers', '1', '--listen', '127.0.0.1:0'];
  const child = spawn(process.execPath, [MAIN, 'serve', `${folder}/httpd.conf`, ...flags]);
  const exited = once(child, 'exit');
  onTestFinished(async () => {
    child.kill();
    await exited;
  });
  const log = `${folder}/var/log/dispatcher.log`;
  expect(`${await once(child.stderr, 'data')}`).toBe(`dispatchd: the log is in ${log}\n`);
  expect(existsSync(log)).toBe(true);
});

test("a server that stops leaves its successor's pid file alone", async () => {
  const folder = folderWith({ 'dispatcher.any': anyText() });
  const start = async () => {
    const it = await launch(['serve', `${folder}/dispatcher.any`, '--workers', '1', '--pid-file', `${folder}/pid`]);
    await until(() => existsSync(`${folder}/pid`) && Number(readFileSync(`${folder}/pid`, 'utf8')) === it.child.pid);
    return it;
  };
  const [old, successor] = [await start(), await start()];
  old.child.kill();
  await old.exited;
  expect(Number(readFileSync(`${folder}/pid`, 'utf8'))).toBe(successor.child.pid);
});
