import { createServer, type RequestListener } from 'node:http';
import { request } from 'undici';
import { listenOn } from '../src/server/ports.ts';

export interface CountingRender {
  readonly port: number;
  requests: number;
}

/** A scripted render in this process, for as long as `work` runs. */
export async function withRender<T>(
  listener: RequestListener,
  work: (render: CountingRender) => Promise<T>,
): Promise<T> {
  const server = createServer(listener);
  const render = { port: await listenOn(server, { host: '127.0.0.1', port: 0 }), requests: 0 };
  server.on('request', () => render.requests++);
  try {
    return await work(render);
  } finally {
    server.close().closeAllConnections();
  }
}

/** Returns how many milliseconds it took. */
export async function flush(port: number, handle: string, action = 'Activate'): Promise<number> {
  const startedAt = performance.now();
  const headers = { 'CQ-Action': action, 'CQ-Handle': handle };
  const { statusCode, body } = await request(`http://127.0.0.1:${port}/dispatcher/invalidate.cache`, {
    method: 'POST',
    headers,
  });
  await body.dump();
  if (statusCode !== 200) throw new Error(`the flush of ${handle} gave ${statusCode}`);
  return performance.now() - startedAt;
}
