// Requests as bytes, mostly well-formed and often not, for the fuzzers and the soak.
import fc from 'fast-check';

const often = <T>(usual: T[], odd: T[]) =>
  fc.oneof({ weight: 12, arbitrary: fc.constantFrom(...usual) }, { weight: 1, arbitrary: fc.constantFrom(...odd) });

const SMUGGLED = 'GET /secret HTTP/1.1\r\nHost: a\r\n\r\n';

const headerLine = often(
  [
    'Accept-Encoding: gzip',
    'X-A:b',
    'X-B: \t padded \t',
    'X-Empty:',
    'X-Bytes: \xe9\xa0',
    'Range: bytes=1-3',
    'If-None-Match: *',
    'Authorization: x',
    'Connection: keep-alive',
  ],
  [
    'Host: b',
    ' folded',
    'X-A : b',
    'X-A: a\rb',
    'X-A: a\nX-B: b',
    'X-A: \0',
    'X-A: \x7f',
    ': b',
    'Content-Length: 0',
    'Content-Length: +1',
    'Content-Length: 1, 1',
    'Transfer-Encoding: identity',
    'Transfer-Encoding: gzip',
    'Connection: close',
    'Connection: X-A',
    'Proxy-Connection: close',
    'Upgrade: h2c',
    'Connection: Upgrade\r\nUpgrade: h2c',
    'Connection: Upgrade\r\nUpgrade: websocket',
    'Expect: more',
    'Expect: 100-continue',
    `X-Long: z${'x'.repeat(20_000)}`,
  ],
);

const data = fc.oneof(
  fc.uint8Array({ minLength: 1, maxLength: 40 }).map((bytes) => Buffer.from(bytes).toString('latin1')),
  fc.constantFrom(SMUGGLED, '0\r\n\r\n', 'y'.repeat(70_000)),
);
const chunk = fc
  .tuple(
    data,
    often(['', '', '00'], ['0x', '+', ' ', 'f'.repeat(16)]),
    often(['', '', ';a', ';a=b;c="d\\"e"'], [' ', ';', '; a', ';a="\n"', '\r']),
    often(['\r\n'], ['', '\n', 'x\r\n']),
  )
  .map(([text, before, extension, end]) => `${before}${text.length.toString(16)}${extension}\r\n${text}${end}`);
const chunkedBody = fc
  .tuple(
    fc.array(chunk, { maxLength: 3 }),
    often(['', '', 'X-Sum: 1\r\n'], ['Content-Length: 1\r\n', 'no colon\r\n', '\n']),
  )
  .map(([chunks, trailer]) => `Transfer-Encoding: chunked\r\n\r\n${chunks.join('')}0\r\n${trailer}\r\n`);
const ending = fc.oneof(
  {
    weight: 4,
    arbitrary: often(
      ['\r\n'],
      ['\n\r\n', '\r\n\r\n', 'Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n'],
    ),
  },
  { weight: 2, arbitrary: data.map((text) => `Content-Length: ${text.length}\r\n\r\n${text}`) },
  { weight: 2, arbitrary: chunkedBody },
);

export const oddRequest = (paths: string[]) =>
  fc
    .tuple(
      often(
        ['GET', 'GET', 'GET', 'HEAD', 'POST', 'PUT', 'PROPFIND'],
        ['get', 'GETS', 'VERSION-CONTROL', 'CONNECT', 'OPTIONS', 'TRACE', '\r\nGET', 'GET '],
      ),
      often(paths, [
        '/a%',
        '/a b',
        '/\xc3\xa9',
        '/#',
        '*',
        'http://b/live',
        '/\t',
        '//%ff@x/../a.html',
        '/%00',
        '/..',
        '/a;b=%2F',
      ]),
      often(['HTTP/1.1'], ['HTTP/1.0', 'HTTP/1.0', 'HTTP/2.0', 'http/1.1', 'HTTP/1.1 ']),
      often(['Host: a\r\n'], ['', 'Host: a b\r\n']),
      fc.array(headerLine, { maxLength: 3 }),
      ending,
    )
    .map(
      ([method, target, protocol, host, lines, end]) =>
        `${method} ${target} ${protocol}\r\n${host}${lines.map((line) => `${line}\r\n`).join('')}${end}`,
    );
