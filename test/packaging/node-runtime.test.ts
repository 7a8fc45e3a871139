import { chmodSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { nodeRuntime } from '../../scripts/node-runtime.ts';
import { folderWith } from '../support/files.ts';

afterEach(() => void vi.unstubAllEnvs());

function runtimeFrom(folder: string) {
  vi.stubEnv('BINARY_NODE_DIR', folder);
  return nodeRuntime();
}

/** A folder whose `bin/node` is the default one, with `change` run before the code that it is given. */
function folderWithNode(change: string, files = {}) {
  const script = `#!/bin/sh\nexec '${nodeRuntime().executable}' "$1" "${change}; $2"\n`;
  const folder = folderWith({ 'bin/node': script, ...files });
  chmodSync(`${folder}/bin/node`, 0o755);
  return folder;
}

test('BINARY_NODE_DIR chooses the Node and its licence', () => {
  const folder = folderWithNode('0', { LICENSE: 'MIT' });
  expect(runtimeFrom(folder)).toEqual({ executable: `${folder}/bin/node`, licence: `${folder}/LICENSE` });
});

test.each([
  ["Object.defineProperty(process, 'version', { value: 'v22.1.0' })", 'it is Node v22.1.0'],
  ["Object.defineProperty(process, 'config', { value: { variables: { node_shared: true } } })", 'shared libraries'],
  ['process.exit(126)', 'its bin/node does not run on this machine'],
  ['0', 'it has no LICENSE'],
])('after %s, a Node is refused: %s', (change, problem) => {
  expect(() => runtimeFrom(folderWithNode(change))).toThrow(problem);
});

test('a folder without a Node is refused', () => {
  const folder = folderWith();
  expect(() => runtimeFrom(folder)).toThrow(`BINARY_NODE_DIR ${folder} cannot be used: it has no bin/node`);
});
