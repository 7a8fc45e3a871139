import type { IncomingMessage, ServerResponse } from 'node:http';
import { errorCode } from '../base/errors.ts';
import { whenReady } from '../base/promises.ts';
import type { Arrival } from '../http/admit.ts';
import { HeaderList } from '../http/headers.ts';
import { bodyLength, discard, errorReply, type Peer, type Reply, statusHasBody } from '../http/message.ts';
import { MAX_URL_BYTES } from '../http/url.ts';
import { type Front, HEAD_TOO_LARGE, HEAD_TOO_SLOW, MAX_HEAD_BYTES, NOT_HTTP, Passage } from './front.ts';
import { framedHeaders, pump, reasonPhrase } from './wire.ts';

/** Nothing is read, and no `100 Continue` is sent, until someone wants the body. */
async function* bodyOf(
  incoming: IncomingMessage,
  response: ServerResponse,
  awaitsContinue: boolean,
): AsyncGenerator<Buffer> {
  if (awaitsContinue && !response.headersSent) response.writeContinue();
  // A reader that stops early has a refusal to send, so the connection must live.
  yield* incoming.iterator({ destroyOnReturn: false });
}

export function arrivalOf(incoming: IncomingMessage, peer: Peer): Arrival {
  const { method = '', url = '', httpVersion, rawHeaders } = incoming;
  const headers = new HeaderList(rawHeaders);
  return { method, target: url, protocol: `HTTP/${httpVersion}`, headers, body: undefined, peer, purpose: 'visit' };
}

/** What Node's parser lets through and we do not. */
export function refusalOf({ method, target, protocol, headers }: Arrival): Reply | undefined {
  const coding = headers.get('transfer-encoding')?.toLowerCase();
  // First, since the parser may get to refuse this before we do, and the answer must not depend on who did.
  if (coding !== undefined && (protocol === 'HTTP/1.0' || !/(?:^|,\s*)chunked$/.test(coding)))
    return errorReply(400, NOT_HTTP);
  // Node's own limit leaves the punctuation out of its count.
  const size = headers.flat.reduce((sum, part) => sum + part.length + 2, `${method} ${target} ${protocol}`.length + 4);
  if (size > MAX_HEAD_BYTES && target.length <= MAX_URL_BYTES) return errorReply(431, HEAD_TOO_LARGE);
  if (protocol !== 'HTTP/1.1' && protocol !== 'HTTP/1.0') return errorReply(505);
  if ((headers.get('expect')?.toLowerCase() ?? '100-continue') !== '100-continue') return errorReply(417);
  return (coding ?? 'chunked') === 'chunked' ? undefined : errorReply(501, 'the only transfer coding is chunked');
}

function send(front: Front, passage: Passage, reply: Reply, response: ServerResponse): void {
  const { body, status } = reply;
  // Node closes an HTTP/1.0 connection after an answer without a length, and `onParseFailure` must know that.
  const endsHttp10 =
    passage.arrival.protocol === 'HTTP/1.0' && (!statusHasBody(status) || bodyLength(body) === undefined);
  if (front.draining || endsHttp10) response.shouldKeepAlive = false;
  response.sendDate = false;
  response.writeHead(status, reasonPhrase(status), framedHeaders(reply, front.clock.now()));
  if (
    passage.arrival.method === 'HEAD' ||
    !statusHasBody(status) ||
    body.kind === 'omitted' ||
    passage.arrival.peer.left
  ) {
    discard(body);
    response.end();
    front.finish(passage, reply, 0);
  } else if (body.kind === 'bytes') {
    response.end(body.bytes);
    front.finish(passage, reply, body.bytes.length);
  } else {
    // An event stream may have nothing to say yet. `flushHeaders` would send the head as UTF-8.
    response.write('', 'latin1');
    const done = (bytes: number, complete: boolean): void => {
      if (complete) response.end();
      else response.destroy();
      front.finish(passage, reply, bytes);
    };
    pump(body, response, (chunk) => response.write(chunk), done);
  }
}

/** Serves a request that Node's parser has read. */
export function serveParsed(
  front: Front,
  peer: Peer,
  incoming: IncomingMessage,
  response: ServerResponse,
  awaitsContinue: boolean,
): void {
  const head = arrivalOf(incoming, peer);
  const hasBody = head.headers.has('transfer-encoding') || Number(head.headers.get('content-length')) > 0;
  const arrival = hasBody ? { ...head, body: bodyOf(incoming, response, awaitsContinue) } : head;
  const passage = new Passage(arrival, front.clock.now());
  const refusal = refusalOf(arrival);
  void whenReady(refusal ?? front.answer(passage), (reply) => {
    // The rest of a body that was only partly read would be taken for the next request.
    if (refusal || (incoming.readableDidRead && !incoming.complete)) response.shouldKeepAlive = false;
    try {
      send(front, passage, reply, response);
    } catch (error) {
      front.notify('error', `cannot send the answer to ${arrival.target}: ${error}`, 'send');
      response.destroy();
    }
  });
}

/** The answer to bytes that Node's parser gave up on; undefined if the connection itself failed. */
export function parseFailureReply(error: Error): Reply | undefined {
  const code = errorCode(error) ?? '';
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') return errorReply(408, HEAD_TOO_SLOW);
  if (code !== 'HPE_HEADER_OVERFLOW') return code.startsWith('HPE_') ? errorReply(400, NOT_HTTP) : undefined;
  const packet = 'rawPacket' in error && Buffer.isBuffer(error.rawPacket) ? error.rawPacket.toString('latin1') : '';
  const target = /^[A-Z]+ (\S*)/.exec(packet)?.[1] ?? '';
  return target.length > MAX_URL_BYTES
    ? errorReply(414, 'the URL is over the limit of 8 KiB')
    : errorReply(431, HEAD_TOO_LARGE);
}
