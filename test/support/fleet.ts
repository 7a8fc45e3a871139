import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { readPosition } from '../../src/fleet/position.ts';
import { certificateFor } from './certificates.ts';
import { launch } from './cli.ts';
import { folderWith } from './files.ts';
import { ask, freePort, startRender, until } from './http.ts';
import { anyText } from './scene.ts';

const PASSWORD = 'p@ss-w0rd';
export const STREAM = 'dispatchd:flushes';

export const lastId = (redis) => `${redis.command('XREVRANGE', STREAM, '+', '-', 'COUNT', '1')}`.split('\n')[0];
export const hasSavedLastId = ({ folder }, redis) => readPosition(`${folder}/docroot`, STREAM) === lastId(redis);

/** A Redis and `size` nodes that have cached version 1 of /a.css and /b.css. The render is at version 2. */
export async function fleet(size: number, { secure = false } = {}) {
  const [render, { cert, key }, port] = [await startRender(), await certificateFor('127.0.0.1'), await freePort()];
  const home = folderWith({ cert, key });
  const listening = secure
    ? [
        '--port',
        '0',
        '--tls-port',
        port,
        '--tls-cert-file',
        'cert',
        '--tls-key-file',
        'key',
        '--tls-auth-clients',
        'no',
      ]
    : ['--port', port];
  let server;
  const redis = {
    async start() {
      server = spawn('redis-server', ['--bind', '127.0.0.1', '--save', '', '--requirepass', PASSWORD, ...listening], {
        cwd: home,
      });
      let said = '';
      server.stdout.on('data', (chunk) => {
        said += chunk;
      });
      await once(server, 'spawn');
      await until(() => said.includes('Ready to accept'));
    },
    stop: () => server.kill('SIGKILL') && once(server, 'exit'),
    command: (...words: string[]) =>
      execFileSync('redis-cli', ['-p', `${port}`, ...words], { env: { ...process.env, REDISCLI_AUTH: PASSWORD } }),
  };
  await redis.start();
  onTestFinished(() => void server.kill('SIGKILL'));
  const url = `redis${secure ? 's' : ''}://:${encodeURIComponent(PASSWORD)}@127.0.0.1:${port}`;
  const startNode = async (
    folder = folderWith({ 'dispatcher.any': anyText({ ports: [render.port], cache: '/gracePeriod "60"' }) }),
    workers = '1',
  ) => {
    const node = await launch(['serve', `${folder}/dispatcher.any`, '--workers', workers, '--admin', '127.0.0.1:0'], {
      env: { DISPATCHD_FLEET: url, NODE_EXTRA_CA_CERTS: `${home}/cert` },
    });
    const adminPort = Number((await node.said(/admin on http:\/\/127.0.0.1:(\d+)/))[1]);
    const versionOf = async (path: string) => (await node.get(path)).text.slice(-2);
    const kill = () => node.child.kill('SIGKILL') && node.exited;
    return { ...node, folder, versionOf, kill, admin: (path: string) => ask(adminPort, path) };
  };
  const nodes = await Promise.all(
    Array.from({ length: size }, (_, index) => startNode(undefined, index === 1 ? '2' : '1')),
  );
  for (const node of nodes) for (const path of ['/a.css', '/b.css', '/a.css', '/b.css']) await node.get(path);
  render.version = 2;
  return { render, redis, nodes, startNode, url };
}
