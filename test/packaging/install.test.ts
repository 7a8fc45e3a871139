import { execFileSync, spawn } from 'node:child_process';
import { copyFileSync, renameSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { launch, ROOT } from '../support/cli.ts';
import { folderWith } from '../support/files.ts';
import { startRender } from '../support/http.ts';

const shell = (cwd: string, command: string, ...args: string[]) =>
  execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe' }).trim();

/** A miss, a hit and a flush, with two workers, behind the starter configuration. */
async function expectMainJob(command: string, configuration: string, env = {}) {
  const render = await startRender();
  const flags = [
    '--workers',
    '2',
    '--render',
    `127.0.0.1:${render.port}`,
    '--cache-root',
    folderWith(),
    '--admin',
    '127.0.0.1:0',
  ];
  const it = await launch(['serve', configuration, ...flags], { command: [command], env });
  const view = async () => {
    const { text, info } = await it.get('/content/a.html');
    return `${text.slice(-2)} ${info}`;
  };
  expect([await view(), await view(), (await it.get('/system/console')).status]).toEqual([
    'v1 caching',
    'v1 cached',
    404,
  ]);
  render.version = 2;
  expect((await it.flush('/content/a')).status).toBe(200);
  expect(await view()).toBe('v2 caching');
  const [, admin] = await it.said(/admin on (\S+)/);
  expect(await (await fetch(`${admin}/metrics`)).text()).toContain('dispatchd_workers 2');
  it.child.kill('SIGTERM');
  expect(await it.exited).toEqual([0, null]);
  expect(it.output()).not.toMatch(/warning|\[[EW]\]/i);
}

const CONSUMER = `import { type Explanation, explain, loadConfiguration, startServer } from 'dispatchd';
const configuration = loadConfiguration('node_modules/dispatchd/conf/dispatcher.any', { renders: [{ host: '127.0.0.1', port: 1 }], cacheRoot: 'cache' });
const server = await startServer(configuration, { listen: { host: '127.0.0.1', port: 0 }, workers: 2, logLevel: 'error' });
const told: Explanation = await explain(configuration, '/system/console');
console.log(told.rule?.label, (await fetch(server.url + '/system/console')).status);
await server.stop();
// @ts-expect-error The types are real ones.
told.nonsense;`;

test.each(['npm pack', 'a git URL'])(
  'installed from %s, it runs the main job, and its typed API imports',
  async (source) => {
    const home = folderWith({ 'package.json': '{ "type": "module" }', 'use.ts': CONSUMER });
    const spec =
      source === 'npm pack'
        ? `./${shell(home, 'npm', 'pack', '--silent', ROOT).split('\n').at(-1)}`
        : `git+file://${ROOT}`;
    shell(home, 'npm', 'install', '--no-audit', '--no-fund', spec);
    await expectMainJob(`${home}/node_modules/.bin/dispatchd`, `${home}/node_modules/dispatchd/conf/dispatcher.any`);
    shell(home, `${ROOT}node_modules/.bin/tsc`, '--strict', '--module', 'nodenext', '--target', 'es2022', 'use.ts');
    expect(shell(home, process.execPath, 'use.js')).toBe('/deny-all 404');
  },
);

test('installed globally from a git URL, it needs nothing of the clone', async () => {
  const home = folderWith();
  shell(home, 'npm', 'install', '--global', '--prefix', home, '--no-audit', '--no-fund', `git+file://${ROOT}`);
  shell(home, `${home}/bin/dispatchd`, 'init', 'site');
  await expectMainJob(`${home}/bin/dispatchd`, `${home}/site/dispatcher.any`);
});

test("in a fresh clone, the README's npm start serves the demo, and its npm link gives the command", async () => {
  const [clone, prefix] = [folderWith(), folderWith()];
  shell(clone, 'git', 'clone', '--quiet', ROOT, '.');
  const npm = spawn('npm', ['start', '--', '--listen', '127.0.0.1:0'], {
    cwd: clone,
    detached: true,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  // The whole group, since npm does not pass a signal on through its shell.
  onTestFinished(() => void process.kill(-npm.pid));
  let url: string | undefined;
  for await (const line of createInterface(npm.stdout)) {
    url = /listening on ([^\s;]+)/.exec(line)?.[1];
    if (url) break;
  }
  expect(await (await fetch(`${url}/content/tidepool/en.html`)).text()).toContain('Life between the tides');
  execFileSync('npm', ['link'], { cwd: clone, env: { ...process.env, npm_config_prefix: prefix }, stdio: 'pipe' });
  expect(shell(clone, `${prefix}/bin/dispatchd`, 'check', 'conf/dispatcher.any')).toContain('0 errors');
});

test('the binary runs demo, check and serve with no Node on the PATH', async () => {
  shell(ROOT, 'npm', 'run', 'build:binary');
  const binary = `${folderWith()}/dispatchd`;
  copyFileSync(`${ROOT}build/dispatchd`, binary);
  const env = { PATH: '' };
  const output = (...args: string[]) => execFileSync(binary, args, { env, encoding: 'utf8' });
  expect(output('check', `${ROOT}conf/dispatcher.any`, '--render', 'aem:4503')).toBe('0 errors, 0 warnings, 0 notes\n');
  expect(output('--version')).toMatch(/^\d+\.\d+\.\d+\n$/);
  await expectMainJob(binary, `${ROOT}conf/dispatcher.any`, env);

  // Nothing listens there; the point is that the client is inside the binary.
  const alone = await launch(
    [
      'serve',
      `${ROOT}conf/dispatcher.any`,
      '--render',
      'aem:1',
      '--cache-root',
      folderWith(),
      '--watch',
      '--fleet',
      'redis://127.0.0.1:1',
    ],
    { command: [binary], env },
  );
  await alone.said(/cannot follow the fleet's stream: .*ECONNREFUSED/);

  const demo = await launch(['demo'], { command: [binary], env });
  expect((await demo.get('/content/tidepool/en.html')).text).toContain('Life between the tides');
  demo.child.kill('SIGTERM');
  await demo.exited;

  // Once the file has been replaced, as by an upgrade, a new worker is still of the running version.
  const flags = ['--render', 'aem:1', '--cache-root', folderWith(), '--workers', '1'];
  const old = await launch(['serve', `${ROOT}conf/dispatcher.any`, ...flags], { command: [binary], env });
  await old.get('/system/console');
  renameSync(`${folderWith({ next: '' })}/next`, binary);
  process.kill(Number((await old.said(/\[pid (\d+)\] "GET /))[1]), 'SIGKILL');
  await old.said(/has been replaced/);
  expect((await old.get('/system/console')).status).toBe(404);
});
