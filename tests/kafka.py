"""librdkafka's own broker, on loopback. Its topics have four partitions."""

import confluent_kafka as kafka


class Broker:
    def __enter__(self):
        self._producer = kafka.Producer({"test.mock.num.brokers": 1, "log_level": 0})
        (broker,) = self._producer.list_topics(timeout=20).brokers.values()
        assert broker.host == "127.0.0.1"
        self.port = broker.port
        return self

    def __exit__(self, *_):
        del self._producer

    def publish(self, topic, keyed_payloads):
        self._producer.list_topics(topic, 20)
        for key, payload in keyed_payloads:
            self._producer.produce(topic, payload, key)
        assert self._producer.flush(60) == 0

    def read(self, topic):
        self._producer.list_topics(topic, 20)
        settings = {"bootstrap.servers": f"127.0.0.1:{self.port}", "group.id": "test"}
        consumer = kafka.Consumer(settings | {"enable.partition.eof": True})
        consumer.assign([kafka.TopicPartition(topic, i, kafka.OFFSET_BEGINNING) for i in range(4)])
        payloads, ended = [], set()
        while len(ended) < 4:
            message = consumer.poll(20)
            ended.add(message.partition()) if message.error() else payloads.append(message.value())
        consumer.close()
        return payloads
