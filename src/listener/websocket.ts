// Relays a WebSocket that a render has accepted. The handshake has gone to the render as an ordinary request, so
// http-proxy sends none: it reads the 101, passes it on, and joins the two sockets.
import { Agent, IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import httpProxy from 'http-proxy';

export const UPGRADE_LINES = 'Connection: Upgrade\r\nUpgrade: websocket\r\n';
/** A peer that vanishes without a word would otherwise hold both sockets for good. */
const KEEP_ALIVE_PROBE_MS = 60_000;

/**
 * `head` is the 101 as the visitor is to get it; `early` is what they sent behind their handshake. `onRenderEnd` is
 * called once all that the render sent has been written to the visitor's socket, which the caller must then close.
 */
export function relayWebSocket(
  visitor: Socket,
  render: Socket,
  head: string,
  early: string,
  onRenderEnd: () => void,
): void {
  const abortUnlessEnded = (): void => {
    if (!render.readableEnded) visitor.destroy();
  };
  visitor.once('close', () => (visitor.readableEnded ? render.destroySoon() : render.destroy()));
  render.on('error', abortUnlessEnded).once('close', abortUnlessEnded).once('end', onRenderEnd);
  render.unshift(Buffer.from(head, 'latin1'));

  const handshake = Object.assign(new IncomingMessage(visitor), {
    method: 'GET',
    url: '/',
    headers: { upgrade: 'websocket' },
  });
  const agent = Object.assign(new Agent(), { createConnection: () => render });
  const proxy = httpProxy.createProxyServer({ target: 'http://render.invalid', agent });
  proxy.on('proxyReqWs', (outgoing) => Object.assign(outgoing, { end: () => outgoing }));
  proxy.on('open', () => {
    for (const socket of [visitor, render]) socket.setKeepAlive(true, KEEP_ALIVE_PROBE_MS);
    // http-proxy would put these bytes back into the visitor's socket, which fails once that has been half-closed.
    if (early !== '') render.write(early, 'latin1');
  });
  proxy.ws(handshake, visitor, Buffer.alloc(0), {}, abortUnlessEnded);
}
