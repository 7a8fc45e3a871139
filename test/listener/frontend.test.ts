import { expect, test } from 'vitest';
import { Cancellation } from '../../src/base/cancellation.ts';
import { HeaderList } from '../../src/http/headers.ts';
import { textReply } from '../../src/http/message.ts';
import { FileChanged } from '../../src/http/open-file.ts';
import { mapReply } from '../../src/http/stages.ts';
import { Frontend, Transaction } from '../../src/listener/frontend.ts';

const PAGE = textReply(200, 'text/plain', 'page');

/** Runs one request through all the stages of a handler, as a connection does. */
async function ask(handler) {
  const faults = [];
  const frontend = new Frontend(
    handler,
    () => false,
    { now: () => 0 },
    (_, message) => faults.push(message),
    () => {},
  );
  const peer = { address: '127.0.0.1', disconnect: new Cancellation() };
  const headers = new HeaderList(['Host', 'example.test']);
  const transaction = new Transaction({ method: 'GET', target: '/', protocol: 'HTTP/1.1', headers, peer }, 0);
  let answer = frontend.firstStage(transaction);
  while (typeof answer === 'function') answer = frontend.runStage(transaction, answer);
  return { status: (await answer).status, faults };
}

const throwing = (error) => () => {
  throw error;
};
const FAILURES = {
  'at once': (error) => throwing(error)(),
  'in a later stage': (error) => () => throwing(error),
  'in a promise from a later stage': (error) => () => () => Promise.reject(error),
  'after the last stage': (error) => mapReply(() => () => PAGE, throwing(error)),
};

test.each(Object.entries(FAILURES))('a handler that fails %s gives a 500 and one line in the log', async (_, fail) => {
  expect(await ask(() => fail(new Error('broken')))).toEqual({
    status: 500,
    faults: [expect.stringContaining('broken')],
  });
});

test.each(Object.entries(FAILURES))(
  'a file that is found changed %s is tried once more, and only once',
  async (_, fail) => {
    const changedOnce = ({ notes }) => (notes.isRepeatable ? fail(new FileChanged()) : () => () => PAGE);
    expect(await ask(changedOnce)).toEqual({ status: 200, faults: [] });
    let tries = 0;
    const { status } = await ask(() => {
      tries++;
      return fail(new FileChanged());
    });
    expect([status, tries]).toEqual([500, 2]);
  },
);
