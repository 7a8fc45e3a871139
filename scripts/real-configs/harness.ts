import { mkdtempSync, rmSync } from 'node:fs';
import { createServer, type IncomingHttpHeaders } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Client } from 'undici';
import type { LoaderOptions } from '../../src/load/load.ts';
import { listenOn } from '../../src/server/ports.ts';
import { startFromFile } from '../../src/server/server.ts';

export interface Answer {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly text: string;
}

export interface Site {
  /** The URLs that reached the render. It answers `<url> v<version>`, or 404 for a URL with "missing" in it. */
  readonly rendered: string[];
  readonly scratch: string;
  version: number;
  get(path: string, headers?: Record<string, string>, method?: string): Promise<Answer>;
  flush(handle: string, headers?: Record<string, string>): Promise<Answer>;
}

/** Serves a configuration in front of a local render, with everything that it writes in a scratch folder. */
export async function withSite(
  entry: string,
  options: (renderPort: number, scratch: string) => LoaderOptions,
  visit: (site: Site) => Promise<void>,
): Promise<void> {
  const scratch = mkdtempSync(join(tmpdir(), 'dispatchd-real-'));
  let client: Client;
  const site: Site = {
    rendered: [],
    scratch,
    version: 1,
    async get(path, headers = {}, method = 'GET') {
      const answer = await client.request({ path, method, headers });
      return { status: answer.statusCode, headers: answer.headers, text: await answer.body.text() };
    },
    flush: (handle, headers) =>
      site.get('/dispatcher/invalidate.cache', { 'CQ-Action': 'Activate', 'CQ-Handle': handle, ...headers }, 'POST'),
  };
  const render = createServer(({ url = '' }, response) => {
    site.rendered.push(url);
    response
      .writeHead(url.includes('missing') ? 404 : 200, { 'Content-Type': 'text/html' })
      .end(`${url} v${site.version}`);
  });
  const loopback = { host: '127.0.0.1', port: 0 };
  try {
    const server = await startFromFile(entry, options(await listenOn(render, loopback), scratch), {
      listen: [loopback],
      logLevel: 'error',
    });
    client = new Client(`http://127.0.0.1:${server.listening[0]?.port}`);
    await visit(site).finally(() => client.destroy().then(() => server.stop()));
  } finally {
    render.close().closeAllConnections();
    rmSync(scratch, { recursive: true, force: true });
  }
}
