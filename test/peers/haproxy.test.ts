import { spawn } from 'node:child_process';
import http from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { launch } from '../support/cli.ts';
import { folderWith } from '../support/files.ts';
import { ask, freePort, startRender, until } from '../support/http.ts';
import { anyText } from '../support/scene.ts';

test('behind HAProxy, a rolling restart of two nodes under kept-alive load loses no request', async () => {
  const render = await startRender();
  const nodes = [];
  for (const [workers, version] of [
    ['1', 'send-proxy'],
    ['2', 'send-proxy-v2'],
  ]) {
    const folder = folderWith({ 'dispatcher.any': anyText({ ports: [render.port] }) });
    nodes.push({ name: `node${workers}`, workers, version, folder, port: await freePort(), admin: await freePort() });
  }
  const start = async (node) => {
    const flags = [
      '--workers',
      node.workers,
      '--admin',
      `127.0.0.1:${node.admin}`,
      '--listen',
      `127.0.0.1:${node.port}`,
    ];
    node.process = await launch([
      'serve',
      `${node.folder}/dispatcher.any`,
      ...flags,
      '--proxy-protocol',
      '--trusted-proxy',
      '127.0.0.1',
      '--drain',
      '3',
      '--log-level',
      'warn',
    ]);
  };
  await Promise.all(nodes.map(start));

  const port = await freePort();
  // With no retries, any request that a node drops reaches the visitor as an error.
  const folder = folderWith({
    'haproxy.cfg': `defaults
  mode http
  retries 0
  timeout connect 10s
  timeout client 30s
  timeout server 30s
  timeout check 10s
listen site
  bind 127.0.0.1:${port}
  balance roundrobin
  option httpchk GET /readyz
  http-response set-header X-Node %s
${nodes.map((node) => `  server ${node.name} 127.0.0.1:${node.port} ${node.version} check port ${node.admin} inter 200 fall 1 rise 1\n`).join('')}`,
  });
  const haproxy = spawn('/usr/sbin/haproxy', ['-db', '-f', `${folder}/haproxy.cfg`], { stdio: 'ignore' });
  onTestFinished(() => void haproxy.kill('SIGKILL'));
  await until(() => ask(port, '/').catch(() => false));

  const agent = new http.Agent({ keepAlive: true, localAddress: '127.0.0.9' });
  onTestFinished(() => agent.destroy());
  const failures = [];
  const served = { node1: 0, node2: 0 };
  let isOver = false;
  const visit = async (index: number) => {
    const options = index % 2 === 0 ? { agent } : { agent, method: 'POST', body: 'form' };
    while (!isOver) {
      const answer = await ask(port, '/a.html', options).catch((error) => ({ status: error.code }));
      if (answer.status === 200 && answer.text === '/a.html v1') served[answer.headers['x-node']]++;
      else failures.push(answer.status);
    }
  };
  render.seen.length = 0;
  const load = Promise.all(Array.from({ length: 8 }, (_, index) => visit(index)));
  for (const node of nodes) {
    await until(() => served[node.name] > 100);
    node.process.child.kill('SIGTERM');
    expect(await node.process.exited).toEqual([0, null]);
    served[node.name] = 0;
    await start(node);
    await until(() => served[node.name] > 100);
  }
  isOver = true;
  await load;
  expect(failures).toEqual([]);
  expect(new Set(render.seen.map(({ headers }) => headers['x-forwarded-for']))).toEqual(new Set(['127.0.0.9']));
});
