// What a newcomer needs to hear once the server is up: where to look, and whether AEM and the flush handler are there.

import { accessSync, constants, statSync } from 'node:fs';
import { connect } from 'node:net';
import { describeError, errorCode } from '../base/errors.ts';
import { hostAndPort } from '../http/address.ts';
import { servedHost } from '../inspect/served-hosts.ts';
import { farmsOf } from '../load/load.ts';
import { type Server, urlOf } from '../server/server.ts';

const CONNECT_WITHIN_MS = 3000;

function tellAddress(server: Server, host: string | undefined, own: string): void {
  if (host === undefined)
    server.logger.notify('warn', 'no host name was found whose pages reach a farm; dispatchd explain says why');
  else
    server.logger.announce(
      `the site is at ${host === new URL(own).host ? `${own}/` : `the host ${host}: curl -i -H 'Host: ${host}' ${own}/`}`,
    );
}

function checkRender(server: Server, host: string, port: number): void {
  const socket = connect({ host, port, timeout: CONNECT_WITHIN_MS }).unref();
  socket.once('connect', () => socket.destroy());
  socket.once('timeout', () => socket.destroy(new Error('it does not answer')));
  socket.once('error', (error) => {
    server.logger.notify(
      'warn',
      `the render ${hostAndPort(host, port)} cannot be reached (${describeError(error)}), so only cached pages are served; is AEM running there?`,
    );
  });
}

function checkHandler(server: Server, program: string): void {
  try {
    accessSync(program, constants.X_OK);
    if (statSync(program).isDirectory()) throw new Error('it is a folder');
  } catch (error) {
    server.logger.notify(
      'warn',
      `the /invalidateHandler ${program} cannot be run (${errorCode(error) ?? describeError(error)})`,
    );
  }
}

export async function adviseAfterStart(server: Server): Promise<void> {
  const { configuration, listening } = server;
  if (!listening[0]) return;
  const own = urlOf({
    ...listening[0],
    host: /^(?:0\.0\.0\.0|::)$/.test(listening[0].host) ? 'localhost' : listening[0].host,
  });
  tellAddress(server, await servedHost(configuration, [new URL(own).host]), own);
  const farms = farmsOf(configuration);
  for (const program of new Set(farms.flatMap(({ cache }) => cache.invalidateHandler ?? [])))
    checkHandler(server, program);
  const renders = farms.flatMap((farm) => farm.renders);
  for (const { hostname, port } of new Map(
    renders.map((render) => [`${render.hostname} ${render.port}`, render]),
  ).values())
    checkRender(server, hostname, port);
}
