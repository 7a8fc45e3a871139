import type { IncomingMessage } from 'node:http';
import { Agent } from 'node:https';
import type { Duplex } from 'node:stream';
import httpProxy from 'http-proxy';
import { describeError } from '../base/errors.ts';
import { HeaderList } from '../http/headers.ts';
import { errorReply, NO_BODY, type Peer, type Reply, type Tunnel } from '../http/message.ts';
import { type Front, Passage } from './front.ts';
import { arrivalOf, refusalOf } from './node-path.ts';
import { hangUp, headLines, lastWords, pump } from './wire.ts';

const HANDSHAKE_MS = 60_000;

export function isWebSocket({ method, headers }: IncomingMessage): boolean {
  const hasBody = headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0;
  return method === 'GET' && headers.upgrade?.toLowerCase() === 'websocket' && !hasBody;
}

/** The head once more, for an upgrade that we ignore. Only WebSocket is passed on: a tunnel escapes the filter. */
export function headWithoutUpgrade({ method, url, httpVersion, rawHeaders }: IncomingMessage): Buffer {
  const lines = new HeaderList(rawHeaders).without('upgrade').lines();
  const text = `${method} ${url} HTTP/${httpVersion}\r\n${lines.map(([name, value]) => `${name}: ${value}\r\n`).join('')}\r\n`;
  return Buffer.from(text, 'latin1');
}

function join(
  front: Front,
  passage: Passage,
  tunnel: Tunnel,
  incoming: IncomingMessage,
  socket: Duplex,
  head: Buffer,
): void {
  let answered = false;
  const report = (status: number): void => {
    if (!answered) front.finish(passage, { status, headers: HeaderList.EMPTY, body: NO_BODY }, 0);
    answered = true;
  };
  const { hostname, port, tls, headers, target } = tunnel;
  // http-proxy forwards what it finds on the message, so that is made to hold what the farm decided.
  const forwarded = Object.fromEntries(headers.keys.map((key) => [key, headers.get(key)]));
  incoming.headers = { ...forwarded, connection: 'Upgrade', upgrade: 'websocket' };
  // It parses the message's URL even when told to ignore it, and throws on some that a visitor can send.
  incoming.url = '/';
  const proxy = httpProxy.createProxyServer({
    target: { protocol: tls ? 'https:' : 'http:', host: hostname, hostname, port, path: target },
    ignorePath: true,
    agent: tls && new Agent(tls),
  });
  proxy.on('proxyReqWs', (outgoing) => {
    const cancel = front.clock.after(HANDSHAKE_MS, () => outgoing.destroy(new Error('no answer to the handshake')));
    socket.once('close', () => outgoing.destroy());
    outgoing.once('close', cancel);
    outgoing.once('upgrade', (_, upstream) => {
      cancel();
      report(101);
      socket.once('close', () => upstream.destroy());
      upstream.once('close', () => socket.end());
    });
    outgoing.once('response', (refusal) => {
      report(refusal.statusCode ?? 502);
      // http-proxy would copy the framing of a body that Node has already unframed.
      delete refusal.headers['transfer-encoding'];
      refusal.headers.connection = 'close';
      refusal.once('error', () => socket.destroy());
      socket.once('finish', () => socket.destroy());
    });
  });
  proxy.ws(incoming, socket, head, {}, (error) => {
    if (answered) return;
    front.notify('warn', `a WebSocket to ${hostname} failed: ${describeError(error)}`, 'websocket');
    report(502);
    hangUp(socket, lastWords(errorReply(502), front.clock.now()));
  });
}

function decline(front: Front, passage: Passage, reply: Reply, socket: Duplex): void {
  socket.write(`${headLines(reply, front.clock.now())}Connection: close\r\n\r\n`, 'latin1');
  const done = (bytes: number): void => {
    hangUp(socket);
    front.finish(passage, reply, bytes);
  };
  pump(reply.body, socket, (chunk) => socket.write(chunk), done);
}

/** A WebSocket handshake takes the path of any request, up to the choice of a render. */
export async function serveWebSocket(
  front: Front,
  peer: Peer,
  incoming: IncomingMessage,
  socket: Duplex,
  head: Buffer,
): Promise<void> {
  const passage = new Passage({ ...arrivalOf(incoming, peer), purpose: 'websocket' }, front.clock.now());
  const reply = refusalOf(passage.arrival) ?? (await front.answer(passage));
  if (reply.tunnel && !socket.destroyed) join(front, passage, reply.tunnel, incoming, socket, head);
  else decline(front, passage, reply, socket);
}
