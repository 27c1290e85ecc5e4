import { peer } from './peer.js';

const connection = peer('vscode-jsonrpc/node').createMessageConnection(
  process.stdin,
  process.stdout,
);
connection.onRequest('echo', (request) => request);
connection.listen();
