// Node's parser is the oracle of ours: both must find the same requests, with the same bytes, in the same stream.
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../src/base/clock.ts';
import { errorReply } from '../../src/http/message.ts';
import { BodyDecoder } from '../../src/listener/body-decoder.ts';
import { Listener } from '../../src/listener/listener.ts';
import { emptyLinesAtStart, parseRequestHead } from '../../src/listener/request-head.ts';
import { acceptOnPort, bindPorts } from '../../src/server/ports.ts';
import { DEFAULT_SETTINGS } from '../../src/server/settings.ts';
import { fuzzRuns } from '../support/fuzz.ts';
import { CLOSE, requestText } from '../support/http.ts';
import { oddRequest } from '../support/odd-requests.ts';

const CHUNKED = 'POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n';

/** Each deliberate difference: who accepts the request, how it is recognised, and an example. docs/security.md lists them. */
const DIFFERENCES = {
  'any token is a method': [
    'ours',
    (text) => !http.METHODS.includes(text.split(' ')[0]) || /^(PRI|SOURCE) /.test(text),
    'VERSION-CONTROL / HTTP/1.1\r\n\r\n',
  ],
  'a target may hold raw UTF-8': ['ours', /^\S+ [^ ]*[\x80-\xff]/, 'GET /\xc3\xa9 HTTP/1.1\r\n\r\n'],
  "a target's form is judged later, with the URL": ['ours', /^\S+ [^/]/, 'GET a.html HTTP/1.1\r\n\r\n'],
  'only HTTP/1.0 and HTTP/1.1 are spoken': ['node', /^(?![^\r\n]* HTTP\/1\.[01]\r\n)/, 'GET / HTTP/2.0\r\n\r\n'],
  'the parts of the request line are one blank apart': ['node', /^[^\r\n]* {2}/, 'GET  / HTTP/1.1\r\n\r\n'],
  'a line ends in CRLF, an empty one before the request too': ['node', /^[\r\n]/, '\nGET / HTTP/1.1\r\n\r\n'],
  'an expectation other than 100-continue gets 417': [
    'node',
    /\nExpect:(?! 100-continue\r)|(\nExpect:.*){2}/is,
    'GET / HTTP/1.1\r\nExpect: more\r\n\r\n',
  ],
  'the only transfer coding is chunked': [
    'node',
    /\nTransfer-Encoding:(?! chunked\r)/i,
    'POST / HTTP/1.1\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n',
  ],
  'HTTP/1.0 has no chunks': [
    'node',
    /^[^\r]*1\.0\r.*\nTransfer-Encoding/is,
    `${CHUNKED.replace('1.1', '1.0')}0\r\n\r\n`,
  ],
  'a chunk extension follows the grammar': ['node', /chunked\r.*\n[\da-f]+;/is, `${CHUNKED}1;=\r\nx\r\n0\r\n\r\n`],
  'a tab may follow the value of a framing header': [
    'ours',
    /\n(Content-Length|Transfer-Encoding):[^\r]*\t/i,
    'POST / HTTP/1.1\r\nContent-Length: 1\t\r\n\r\nx',
  ],
} as const;
/** These decide whether the connection goes on after a request that both accept. */
const ENDS_DIFFERENTLY = /\nProxy-Connection:|\nUpgrade:|\nConnection:(?! (close|keep-alive)\r)|(\nConnection:.*){2}/is;

const recognises = (sign, text: string) => (typeof sign === 'function' ? sign(text) : sign.test(text));

async function textOf(body) {
  let text = '';
  for await (const chunk of body ?? []) text += chunk.toString('latin1');
  return text;
}

async function startOurs(found: unknown[]) {
  const frontend = {
    firstStage:
      ({ rawRequest: { method, target, protocol, headers, body } }) =>
      () =>
        textOf(body).then(
          (text) => found.push([method, target, protocol, headers.flat, text]) && errorReply(200),
          () => errorReply(400),
        ),
    runStage: (_, stage) => stage(),
    refuse: (_, { status }) => errorReply(status),
    finish() {},
  };
  const notify = (_, message) => found.push(message);
  const policy = { isTrustedProxy: () => false, usesProxyProtocol: () => false, expectsProxyHeader: () => false };
  const listener = new Listener({
    ...DEFAULT_SETTINGS,
    frontend,
    clock: systemClock,
    notify,
    policy,
    maxConnections: 100,
  });
  const [port] = await bindPorts({ listen: [{ host: '127.0.0.1', port: 0 }], tlsListen: [] });
  const server = await acceptOnPort(port, notify, (handle) => listener.accept(handle, false));
  onTestFinished(() => server.close() && listener.stop());
  return port.listening.port;
}

/** Node's parser, fed directly, since its server drops requests that are pipelined before a malformed one. */
function nodeFinds(pieces: string[]) {
  const { HTTPParser, methods } = process.getBuiltinModule('_http_common');
  const parser = new HTTPParser();
  const found = [];
  let [head, url, lines, body] = [undefined, '', [], ''];
  parser.initialize(HTTPParser.REQUEST, {}, 1024 * 1024);
  parser[HTTPParser.kOnHeaders] = (more, part) => {
    if (!head) [url, lines] = [url + part, [...lines, ...more]];
  };
  parser[HTTPParser.kOnHeadersComplete] = (major, minor, headers, method, target) => {
    head = [methods[method], target ?? url, `HTTP/${major}.${minor}`, headers ?? lines];
    // An upgrade that is not taken up leaves an ordinary request.
    return 0;
  };
  parser[HTTPParser.kOnBody] = (bytes) => {
    body += bytes.toString('latin1');
  };
  parser[HTTPParser.kOnMessageComplete] = () => {
    if (head[0] !== 'CONNECT') found.push([...head, body]);
    [head, url, lines, body] = [undefined, '', [], ''];
  };
  for (const piece of pieces) if (parser.execute(Buffer.from(piece, 'latin1')) !== piece.length) break;
  parser.close();
  return found;
}

async function oursFinds(port: number, found: unknown[], pieces: string[]) {
  const socket = net.connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
  const closed = new Promise((done) => socket.resume().on('close', done));
  await once(socket, 'connect');
  for (const piece of pieces) {
    if (socket.writable) await new Promise((done) => socket.write(piece, 'latin1', done));
    await new Promise(setImmediate);
  }
  socket.end();
  await closed;
  return found.splice(0);
}

/** The text of each request that our parser finds in the unsplit stream, and then all that is left. */
function splitRequests(stream: string) {
  const text = stream.slice(emptyLinesAtStart(stream));
  const head = parseRequestHead(text);
  if (!head || 'problem' in head) return [text];
  const decoder = new BodyDecoder(head.framing);
  const decoded = head.framing === 0 ? { rest: text.slice(head.size) } : decoder.decode(text.slice(head.size));
  if ('problem' in decoded || (head.framing !== 0 && !decoder.isDone)) return [text];
  return [text.slice(0, text.length - decoded.rest.length), ...splitRequests(decoded.rest)];
}

test.each(Object.entries(DIFFERENCES))("unlike in Node's parser, %s", async (_, [accepter, sign, example]) => {
  const found = [];
  // Node's side is not asserted: its newer versions have come round to some of these.
  expect(await oursFinds(await startOurs(found), found, [example])).toHaveLength(Number(accepter === 'ours'));
  expect(recognises(sign, example)).toBe(true);
});

test("fuzz: our parser and Node's find the same requests in split, pipelined and malformed streams", {
  timeout: 900_000,
}, async () => {
  const found = [];
  const port = await startOurs(found);
  const seen = { agreed: 0, bodies: 0, refused: 0 };
  const mutation = fc.tuple(
    fc.nat(),
    fc.nat(2),
    fc.constantFrom('', '\r', '\n', '\r\n', ' ', '\t', ':', ';', ',', '0', 'a', '\0', '\xff'),
  );
  const agree = async (requests: string[], mutations, cuts: number[]) => {
    const stream = mutations.reduce((text, [place, cut, added]) => {
      const at = place % Math.min(text.length, 600);
      return text.slice(0, at) + added + text.slice(at + cut);
    }, requests.join('') + requestText('/last', CLOSE));
    const points = [0, ...cuts.map((cut) => cut % stream.length).sort((a, b) => a - b), stream.length];
    const pieces = points
      .slice(1)
      .map((point, index) => stream.slice(points[index], point))
      .filter(Boolean);
    const [ours, nodes] = [await oursFinds(port, found, pieces), nodeFinds([stream])];
    const common = Math.min(ours.length, nodes.length);
    const texts = splitRequests(stream);
    // Node's parser reads no body behind an Upgrade that it has reported.
    const comparable = (list) =>
      list.slice(0, common).map((each, index) => (/\nUpgrade:/i.test(texts[index]) ? each.slice(0, 4) : each));
    expect(comparable(ours)).toEqual(comparable(nodes));
    seen.agreed += common;
    seen.bodies += ours.filter((request) => request[4] !== '').length;
    seen.refused += Number(ours.at(-1)?.[1] !== '/last');
    if (ours.length === nodes.length || ENDS_DIFFERENTLY.test(texts[common - 1] ?? '')) return;
    const accepter = ours.length > nodes.length ? 'ours' : 'node';
    const disputed = texts[common];
    const isOverLimit = accepter === 'node' && disputed.indexOf('\r\n\r\n') > 32_764;
    const isListed = Object.values(DIFFERENCES).some(([who, sign]) => who === accepter && recognises(sign, disputed));
    expect(isListed || isOverLimit, `only ${accepter} accepts ${JSON.stringify(disputed.slice(0, 400))}`).toBe(true);
  };
  const requests = fc.array(oddRequest(['/a.html', '/live?a=b', '/x/../%73ecret']), { maxLength: 5 });
  const mutations = fc.oneof(fc.constant([]), fc.array(mutation, { maxLength: 2 }));
  await fc.assert(
    fc.asyncProperty(requests, mutations, fc.array(fc.nat(), { maxLength: 5 }), agree),
    fuzzRuns(5, 1500),
  );
  expect(Math.min(seen.agreed, seen.bodies, seen.refused)).toBeGreaterThan(300);
});
