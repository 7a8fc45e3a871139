import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Batch } from '../../src/listener/batch.ts';

test('while connections wait to be accepted, a pass takes only a few requests, and none is lost or overtaken', async () => {
  const batch = new Batch();
  const handled = [];
  for (let index = 0; index < 100; index++)
    batch.addInput({ processInput: () => handled.push(index), advance: () => false });
  batch.shorten(2);
  const counts = [];
  for (let pass = 0; pass < 3; pass++) counts.push(await setImmediate().then(() => handled.length));
  expect(counts).toEqual([4, 8, 100]);
  expect(handled).toEqual([...Array(100).keys()]);
});

test('requests go through each stage together, and all their stages run in one pass', async () => {
  const batch = new Batch();
  const steps = [];
  for (const [name, count] of Object.entries({ a: 3, b: 0, c: 2 })) {
    let done = 0;
    batch.addInput({
      processInput: () => steps.push(`${name} parsed`),
      advance() {
        if (done < count) steps.push(`${name}${++done}`);
        return done < count;
      },
    });
  }
  await setImmediate();
  expect(steps).toEqual(['a parsed', 'b parsed', 'c parsed', 'a1', 'c1', 'a2', 'c2', 'a3']);
});

test('each answer is prepared before it is written, and few wait in between', async () => {
  const batch = new Batch();
  const steps = Array.from({ length: 100 }, () => []);
  let [waiting, mostWaiting] = [0, 0];
  for (const own of steps) {
    batch.addOutput({
      prepareOutput() {
        own.push('prepare');
        mostWaiting = Math.max(mostWaiting, ++waiting);
      },
      writeOutput() {
        own.push('write');
        waiting--;
      },
      finishOutput: () => own.push('finish'),
    });
  }
  await setImmediate();
  expect(steps).toEqual(Array(100).fill(['prepare', 'write', 'finish']));
  expect(mostWaiting).toBe(16);
});
