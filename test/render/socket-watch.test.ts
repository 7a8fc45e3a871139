import { expect, test } from 'vitest';
import { certificateFiles, certificateFor } from '../support/certificates.ts';
import { connect, gate, startRender } from '../support/http.ts';
import { scene } from '../support/scene.ts';

const REFUSAL = 'HTTP/1.1 413 Payload Too Large\r\nConnection: close\r\n';
const FRAMINGS = {
  counted: { header: 'Content-Length: 1000', piece: 'part' },
  chunked: { header: 'Transfer-Encoding: chunked', piece: '4\r\npart\r\n' },
};

/** What the visitor gets if the render sends `answer` and resets, just as more of the upload is passed on to it. */
async function afterResetDuringUpload(answer: string, { secure = false, framing = 'counted' } = {}) {
  const tls = secure ? await certificateFor('127.0.0.1') : undefined;
  const arrived = gate();
  const render = await startRender(
    (request) => {
      request.once('data', arrived.open);
      return true;
    },
    { tls },
  );
  render.streams = true;
  const tcp = gate();
  render.server.on('connection', tcp.open);
  const it = await scene({
    renders: [render],
    render: `/secure "${Number(secure)}"`,
    settings: { certificateFiles: certificateFiles({ renderCa: tls?.cert }) },
  });
  const { header, piece } = FRAMINGS[framing];
  const visitor = await connect(it.port);
  await visitor.send(`POST /upload HTTP/1.1\r\nHost: a\r\nConnection: close\r\n${header}\r\n\r\n${piece}`);
  await arrived.opened;
  const renderTcp = await tcp.opened;
  await it.settle();
  // In one pass of the event loop, so that the server meets the visitor's bytes before the render's.
  visitor.socket.write(piece);
  render.seen[0].socket.write(answer);
  renderTcp.resetAndDestroy();
  return visitor.closed;
}

test.each([
  { secure: false, framing: 'counted' },
  { secure: false, framing: 'chunked' },
  { secure: true, framing: 'counted' },
])('the answer of a render that refuses an upload and resets at once is passed on: %j', async (options) => {
  const text = await afterResetDuringUpload(`${REFUSAL}Content-Length: 7\r\n\r\ntoo big`, options);
  expect(text).toMatch(/^HTTP\/1.1 413 .*\r\n\r\ntoo big$/s);
});

test('a reset during an upload is a 502 if the render gave no answer', async () => {
  expect(await afterResetDuringUpload('')).toMatch(/^HTTP\/1.1 502 /);
});

test('a reset during an upload never completes a body that only a normal close could end', async () => {
  // Node 20 reports the reset before the head is passed on, and Node 24 after it. Then the last chunk must be missing.
  expect(await afterResetDuringUpload(`${REFUSAL}\r\ntoo b`)).toMatch(
    /^HTTP\/1.1 502 |^HTTP\/1.1 413 .*Transfer-Encoding: chunked.*\r\n\r\n5\r\ntoo b\r\n$/s,
  );
});
